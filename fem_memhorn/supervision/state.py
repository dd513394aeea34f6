"""What the user asks of a solve, and all that it must remember between two epochs, which is what a checkpoint holds."""

import enum
import math
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

from fem_memhorn.model import Settings
from fem_memhorn.recursion.discretisation import FIRST_PENALTY, Grid, Size, Traits
from fem_memhorn.recursion.iteration import Epoch, Iteration, Secants
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.supervision import thresholds as limit


class Action(enum.StrEnum):
    BEGIN = "begin"
    GO_ON = "go on"
    RAISE_PENALTY = "raise the penalty"
    RAISE_MISMATCH = "raise the mismatch"
    MATCH_CHANNELS = "start again from matched channels"
    ADD_STEPS = "add time steps"
    SHORTEN_STEPS = "shorten the time steps"
    REFINE = "refine"
    COMPARE = "compare with a coarser grid"
    FALL_BACK = "start again on a safer frame"
    CHALLENGE = "search beyond the frame"
    WIDEN = "start again on a wider frame"
    RETREAT = "lower the penalty"
    FLY = "fly particles"
    STOP = "stop"


@dataclass
class Phase:
    """The result for one penalty."""

    penalty: float
    cost: float
    terminal_error: float
    divergence: float
    unknowns: int
    multiplier: Floats | None = None  # kept while its grid is the current one


class Level(TypedDict, total=False):
    """A grid's result, as `levels` in the summary gives it. Older checkpoints lack some of the keys."""

    mesh: int  # the number of refinements before it
    layout: int
    split: bool
    unknowns: int
    steps: int
    has_instants: bool
    is_bang_bang: bool
    ranks: int
    fineness: float
    cell_size: float | None
    outcome: str
    lost: bool
    penalty: float | None
    cost: float
    cost_at_limit: float  # of the recursion
    remainder: float
    next_order: float
    step_change: float | None
    upwinding: float
    rounding: float
    leak: float
    terminal_error: float
    cost_error_estimate: float | None
    flown: dict[str, Any]


class Decision(TypedDict):
    epoch: int
    action: str
    reason: str


class Comparison(TypedDict):
    """One sweep on fewer nodes."""

    mesh: int  # of the level that it is set against
    unknowns: int
    change: float | None  # of the cost


@dataclass
class State:
    grid: Grid
    iteration: Iteration
    penalty: float
    mismatch: float = 1.0
    phases: list[Phase] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    records: list[Epoch] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)  # each change of course
    seconds: float = 0.0
    coarser: Comparison | None = None

    def snapshot(self) -> "State":
        """A copy that later epochs leave alone, without what only the acceleration needs."""
        iteration = replace(self.iteration, secants=Secants())
        return replace(
            self,
            iteration=iteration,
            levels=list(self.levels),
            records=list(self.records),
            decisions=list(self.decisions),
        )

    @property
    def best_record(self) -> Epoch:
        """Of the epoch that found the best iterate; empty if there is none on this grid."""
        if self.iteration.best is None:
            return {}
        return next(record for record in reversed(self.records) if record["accepted"])

    def note(self, action: Action, reason: str) -> None:
        self.decisions.append({"epoch": len(self.records), "action": action.value, "reason": reason})

    def count(self, action: Action) -> int:
        return sum(decision["action"] == action for decision in self.decisions)

    def epochs_since_change(self, ignoring: Action | None = None) -> list[Epoch]:
        changes = [decision["epoch"] for decision in self.decisions if decision["action"] != ignoring]
        return self.records[max(changes, default=0) :]


@dataclass(frozen=True)
class Request:
    settings: Settings
    traits: Traits
    lam: float
    soft_penalty: float | None  # None if any density is hard
    limited: bool = False  # the inputs have limits
    partly_soft: bool = False  # some density has a penalty

    @property
    def hard(self) -> bool:
        return self.soft_penalty is None

    def first_penalty(self) -> float:
        if self.soft_penalty is not None:
            return self.soft_penalty
        if self.settings.plain:
            return math.inf
        factor = limit.DIRECT_PENALTY / self.settings.tolerance if self.traits.fully_actuated else FIRST_PENALTY
        return factor * (self.traits.safe_lambda + self.traits.travel_cost)

    def cost_tolerance(self, size: Size) -> float:
        is_easy = self.traits.smooth and size.states <= 2
        return self.settings.cost_tolerance or (limit.SMOOTH_COST_TOLERANCE if is_easy else limit.COST_TOLERANCE)

    def allowed_error(self, size: Size, cost: float) -> float:
        return self.cost_tolerance(size) * self.cost_scale(cost)

    def cost_scale(self, cost: float) -> float:
        """What errors in the cost are relative to."""
        return max(abs(cost), limit.NEGLIGIBLE_COST * self.lam)
