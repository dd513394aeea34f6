"""What the recursion remembers from one epoch to the next."""

from dataclasses import dataclass, field
from typing import TypedDict

from fem_memhorn.runtime.arrays import Floats


class Epoch(TypedDict, total=False):
    """As `history` in the summary gives it. One whose sweep failed has `failure` in place of the figures."""

    epoch: int
    level: int
    method: str
    penalty: float | None
    mismatch: float
    seconds: float
    accepted: bool
    failure: str
    hilbert_phi: float
    hilbert_phi_hat: float | None
    terminal_error: float
    cost: float
    residual: float
    imbalance: float
    dual: float
    negative_mass: float
    leak: float
    upwinding: float  # the grid's `bias`
    shape_gap: float


@dataclass
class Iterate:
    """One epoch's multiplier and its outputs."""

    multiplier: Floats
    start: Floats  # S(t0)
    measured: Floats  # by the forward sweep, such as the masses on the targets' nodes


@dataclass
class Secants:
    """Recent changes of the multiplier, and those that they made to the response, with the trust in them. On rank 0."""

    moves: list[Floats] = field(default_factory=list)
    responses: list[Floats] = field(default_factory=list)
    radius: float = 1.0


@dataclass
class Iteration:
    guess: Floats  # the multiplier, until there is a best iterate
    best: Iterate | None = None
    secants: Secants = field(default_factory=Secants)
    rejections: int = 0  # in a row

    @property
    def multiplier(self) -> Floats:
        return self.guess if self.best is None else self.best.multiplier
