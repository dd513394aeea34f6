"""The evidence on the penalties that stand in for a hard target: how far to raise them, and when to give up."""

import itertools
from dataclasses import dataclass
from functools import cached_property

from fem_memhorn.recursion.discretisation import UNMOVED
from fem_memhorn.supervision.phase import DRAFT_TOLERANCE, PhaseEvidence
from fem_memhorn.supervision.state import Level, Phase
from fem_memhorn.supervision.terms import Outcome
from fem_memhorn.supervision.thresholds import HEADWAY, UNCHANGED

SMALL_RISE = 4.0
LARGE_RISE = 10.0  # it is safe once the error falls in step with the penalty
FALLING = 0.6  # the sign of that: the last rise left less than this share of the error
UNMOVED_PHASES = 6  # by then the penalty has grown a thousandfold
MOST_PHASES = 14  # and by then a hundred million times
NEARLY_AS_GOOD = 1.05  # a lower penalty within this factor of the error is easier to resolve, and is preferred
SAME_MISS = 0.9  # numerical diffusion can put a target out of reach, so a true miss must not shrink with the cells


@dataclass
class PenaltyEvidence:
    phase: PhaseEvidence

    @cached_property
    def phases(self) -> list[Phase]:
        """The results for lower penalties, then this one."""
        state = self.phase.state
        figures = self.phase.figures
        lower = [phase for phase in state.phases if phase.penalty < state.penalty]
        this = Phase(state.penalty, figures.cost, figures.error, figures.divergence, self.phase.size.unknowns)
        this.multiplier = state.iteration.multiplier
        return [*lower, this]

    @property
    def nothing_arrives(self) -> bool:
        return len(self.phases) >= UNMOVED_PHASES and self._error > UNMOVED

    @property
    def is_saturated(self) -> bool:
        """Whether limited inputs already give their all. A higher penalty then only steepens S, past any grid."""
        if not self.phase.request.limited or len(self.phases) < 3:
            return False
        is_flat = self._error > UNCHANGED * self.phases[-3].terminal_error
        return is_flat and DRAFT_TOLERANCE < self._error <= UNMOVED

    @property
    def has_stalled(self) -> bool:
        """Whether higher penalties have stopped lowering the error.

        A target that is costly but reachable also gives slow progress at first, but each rise of
        the penalty then gains more than the last.
        """
        phases = self.phases
        if self.nothing_arrives or self.is_saturated or len(phases) >= MOST_PHASES:
            return True
        if self._error > self.phase.request.traits.hopeless_from:
            return True
        if len(phases) < 3 or phases[-2].multiplier is None or self._error > UNMOVED:
            return False
        first, middle, last = phases[-3:]
        is_slowing = middle.divergence - last.divergence <= first.divergence - middle.divergence
        return is_slowing and last.terminal_error > HEADWAY * middle.terminal_error

    @property
    def next_penalty(self) -> float:
        is_falling = len(self.phases) > 1 and self._error < FALLING * self.phases[-2].terminal_error
        return self.phases[-1].penalty * (LARGE_RISE if is_falling else SMALL_RISE)

    @property
    def fallback(self) -> Phase | None:
        """The lowest penalty that does nearly as well as this one, which misses the target.

        Failing that, the next lower. No penalty rises after a retreat, so the retreats run out.
        """
        lower = self.phases[:-1]
        if not lower or self._error <= self.phase.request.settings.tolerance:
            return None
        as_good = (phase for phase in lower if phase.terminal_error < NEARLY_AS_GOOD * self._error)
        return next(as_good, lower[-1])

    def first_on_next_grid(self, outcome: Outcome) -> Phase:
        """A miss is tried again from the penalty before, since it takes two to show that the error still stalls."""
        *lower, this = self.phases
        is_miss = outcome in (Outcome.UNREACHABLE, Outcome.STUCK) and not self.phase.state.tally.retreats
        if is_miss and lower and lower[-1].multiplier is not None:
            return lower[-1]
        return this

    @property
    def is_miss_inherent(self) -> bool:
        """Whether a miss is the problem's own: it is total, or grids agree that no penalty does much better."""
        pairs = itertools.pairwise(self.phase.state.levels)
        stalls = [late["terminal_error"] for early, late in pairs if miss_alike(early, late)]
        return self._error > UNMOVED or any(stall > HEADWAY * self._error for stall in stalls)

    @property
    def _error(self) -> float:
        return self.phase.figures.error


def miss_alike(early: Level, late: Level) -> bool:
    both_miss = early["outcome"] == late["outcome"] == Outcome.UNREACHABLE
    return bool(both_miss and late["terminal_error"] > SAME_MISS * early["terminal_error"])
