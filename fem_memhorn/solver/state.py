"""All that a solve must remember between two epochs. A checkpoint is this and the φ history."""

from dataclasses import dataclass, field
from typing import Any

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.grid import Grid


@dataclass
class Iterate:
    """One epoch's input S(t1) and its outputs."""

    terminal: Floats
    start: Floats  # S(t0)
    reached: Floats  # the nodes' masses at t1


@dataclass
class Secants:
    """Recent changes of S(t1), and the changes that they made to log(ρ1 / ρ(t1)), with the trust in them."""

    moves: list[Floats] = field(default_factory=list)
    responses: list[Floats] = field(default_factory=list)
    radius: float = 1.0


@dataclass
class Watch:
    """How the recursion has been getting on since it last made headway."""

    polishing: int = 0  # epochs within the tolerance
    near: int = 0  # epochs close to it
    residual: float = float("inf")
    dual: float = float("-inf")
    idle: int = 0
    rejections: int = 0
    negative: int = 0


@dataclass
class Stage:
    """The result for one penalty."""

    penalty: float
    cost: float
    terminal_error: float
    divergence: float
    unknowns: int
    terminal: Floats | None  # S(t1), kept while its grid is the current one


@dataclass
class State:
    grid: Grid
    trial: Floats  # the next epoch's S(t1)
    penalty: float
    mismatch: float = 1.0
    best: Iterate | None = None
    secants: Secants = field(default_factory=Secants)
    watch: Watch = field(default_factory=Watch)
    stages: list[Stage] = field(default_factory=list)
    levels: list[dict[str, Any]] = field(default_factory=list)
    records: list[dict[str, Any]] = field(default_factory=list)
    step_remedies: int = 0  # times that steps were added to cure negative mass
    tried_mismatch: bool = False
    looked_far: bool = False  # for a penalty high enough to move any mass
    retreats: int = 0  # from the highest penalty, because the grid could not resolve it
    seconds: float = 0.0

    def restart(self, trial: Floats) -> None:
        self.trial, self.best, self.watch = trial, None, Watch()
