"""All that a solve remembers between two epochs, which is what a checkpoint holds."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

from fem_memhorn.recursion.discretisation import Challenge, Grid
from fem_memhorn.recursion.iteration import Epoch, Iteration, Secants
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.supervision.terms import Action

type Flown = dict[str, Any]  # the particles' report, as the summary gives it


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
    outcome: str  # an `Outcome`, a `Stopover`, or the `Status` that cut the phase short
    lost: bool  # it did not hold the density
    penalty: float | None
    cost: float
    cost_at_limit: float  # of the recursion
    remainder: float
    next_order: float
    step_change: float | None
    upwinding: float
    shape_gap: float
    rounding: float
    leak: float
    terminal_error: float
    cost_error_estimate: float | None
    flown: Flown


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
class Tally:
    """How often each remedy has been used."""

    refinements: int = 0
    step_rises: int = 0  # against negative mass or a failed sweep
    step_shortenings: int = 0  # to measure the error in time, or to reduce it
    retreats: int = 0
    widenings: int = 0
    has_matched_channels: bool = False


@dataclass
class SoundResult:
    """Where to go back to, if the sweeps fail on every later grid."""

    grid: Grid
    multiplier: Floats
    penalty: float
    mismatch: float
    phases: list[Phase]
    levels: list[Level]


@dataclass
class Findings:
    """What was found after the epochs. It rests on settings that may change, so a resumed solve finds it anew."""

    challenge: Challenge | None = None  # of the best iterate
    flown: Flown | None = None  # likewise
    exhausted: frozenset[Action] = frozenset()  # those that found no grid to go to

    def for_next_iterate(self) -> "Findings":
        """Another iterate may meet other routes, but it has no more grids to choose from."""
        return Findings(exhausted=self.exhausted - {Action.WIDEN})


@dataclass
class State:
    grid: Grid
    iteration: Iteration
    penalty: float
    mismatch: float = 1.0
    phases: list[Phase] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    records: list[Epoch] = field(default_factory=list)
    seconds: float = 0.0
    coarser: Comparison | None = None
    tally: Tally = field(default_factory=Tally)
    phase_began: int = 0  # the number of epochs before the last change of course
    climb_began: int = 0  # likewise, where a rise of the penalty does not count as one
    climbs_on_shorter_steps: bool = False  # and whether that change was `SHORTEN_STEPS`
    last_sound: SoundResult | None = None
    routes: dict[str, Floats] | None = None  # `Coverage.routes`, since the last challenge or widening
    findings: Findings = field(default_factory=Findings)
    decisions: list[Decision] = field(default_factory=list)  # for the summary alone

    @property
    def phase_records(self) -> list[Epoch]:
        return self.records[self.phase_began :]

    @property
    def climb_records(self) -> list[Epoch]:
        return self.records[self.climb_began :]

    @property
    def best_record(self) -> Epoch:
        """Of the epoch that found the best iterate; empty if there is none on this grid."""
        if self.iteration.best is None:
            return {}
        return next(record for record in reversed(self.records) if record["accepted"])

    def add_epoch(self, record: Epoch, seconds: float) -> None:
        context: Epoch = {
            "epoch": len(self.records) + 1,
            "level": len(self.levels),
            "method": "memory",
            "penalty": finite(self.penalty),
            "mismatch": self.mismatch,
            "seconds": seconds,
        }
        self.records.append(context | record)
        self.seconds = seconds
        self.findings = self.findings.for_next_iterate()

    def begin_phase(self, action: Action, reason: str) -> None:
        self.decisions.append({"epoch": len(self.records), "action": action.value, "reason": reason})
        self.phase_began = len(self.records)
        if action is not Action.RAISE_PENALTY:
            self.climb_began = len(self.records)
            self.climbs_on_shorter_steps = action is Action.SHORTEN_STEPS
        self.findings = self.findings.for_next_iterate()

    def snapshot(self) -> "State":
        """A copy that later epochs leave alone, without what only the recursion's next steps need."""
        return replace(
            self,
            iteration=replace(self.iteration, secants=Secants()),
            levels=list(self.levels),
            records=list(self.records),
            tally=replace(self.tally),
            last_sound=None,
            findings=replace(self.findings),
            decisions=list(self.decisions),
        )


def finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None
