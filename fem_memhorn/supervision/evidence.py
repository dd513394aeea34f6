"""All that the rules go by. It only reads the state, and holds no grid and no solver, so tests can make it up."""

from dataclasses import dataclass
from functools import cached_property

from fem_memhorn.recursion.answer import Prediction
from fem_memhorn.recursion.discretisation import Robustness, Size
from fem_memhorn.recursion.figures import Figures
from fem_memhorn.supervision.accuracy import MEANINGLESS, Accuracy
from fem_memhorn.supervision.levels import entry, prediction
from fem_memhorn.supervision.penalties import PenaltyEvidence, miss_alike
from fem_memhorn.supervision.phase import PhaseEvidence
from fem_memhorn.supervision.request import Request
from fem_memhorn.supervision.state import Flown, Level, State
from fem_memhorn.supervision.terms import Action, MissCause, Outcome, Stopover
from fem_memhorn.supervision.thresholds import (
    ATTEMPTS,
    HEADWAY,
    LEAK_AT_ONCE,
    MOST_STEP_RISES,
    ROUGH_RESIDUAL,
    SOURCE_SHARE,
)

NEGATIVE_GROSS = 0.15  # so much negative mass shows a frame of the wrong kind, and not just a coarse one

FINISHED = (Outcome.DONE, Outcome.UNREACHABLE)  # no more epochs or penalties would help on this grid
FAILED = (Outcome.STUCK, Outcome.NEGATIVE)
LOST = (Outcome.LEAKING, Outcome.RIPPLED)


@dataclass
class Evidence:
    """It keeps what it has worked out, so it is made anew whenever the state has changed."""

    request: Request
    size: Size
    state: State
    figures: Figures | None  # of the best iterate
    is_late: bool = False  # max_seconds have passed
    is_signalled: bool = False
    known_outcome: Outcome | None = None  # if the figures were taken only after the phase had ended

    # The current phase.

    @cached_property
    def phase(self) -> PhaseEvidence:
        assert self.figures is not None
        return PhaseEvidence(self.request, self.size, self.state, self.figures)

    @cached_property
    def penalties(self) -> PenaltyEvidence:
        return PenaltyEvidence(self.phase)

    @cached_property
    def outcome(self) -> Outcome:
        if self.known_outcome is not None:
            return self.known_outcome
        if not self.state.phase_records:
            return Outcome.RUNNING
        if self._is_broken():
            return Outcome.BROKEN
        if self.figures is None:
            return Outcome.STUCK
        return self._fault_of_grid() or self._progress()

    @property
    def is_out_of_epochs(self) -> bool:
        return len(self.state.records) >= self.request.settings.epoch_limit

    @property
    def wants_steps(self) -> bool:
        first_sweep_failed = self.figures is None and self.request.settings.steps is None
        is_allowed = self.state.tally.step_rises < MOST_STEP_RISES
        return is_allowed and (self.outcome is Outcome.NEGATIVE or first_sweep_failed)

    @property
    def wants_matched_channels(self) -> bool:
        """Far from any answer the guess is at fault, and not the grid. Continuation in the mismatch gives a better."""
        settings = self.request.settings
        is_far = self.figures is None or self.figures.residual > ROUGH_RESIDUAL
        is_moot = self.request.traits.matched or settings.plain or settings.mismatch_continuation
        return is_far and not is_moot and not self.state.tally.has_matched_channels

    @property
    def may_retreat(self) -> bool:
        return self.figures is not None and self.penalties.fallback is not None

    # This grid's result.

    @cached_property
    def accuracy(self) -> Accuracy:
        is_lost = self.outcome in LOST
        own = None if self.figures is None else entry(self.phase, self.label, is_lost)
        return Accuracy(self.request, self.size, self.state, own)

    @property
    def label(self) -> Outcome | Stopover:
        if self.size.pilot:
            return Stopover.PILOT
        if self.size.draft or self.outcome in (*LOST, Outcome.BROKEN) or self.is_beaten:
            return Stopover.DRAFT
        return self.outcome

    @cached_property
    def level(self) -> Level:
        """As `levels` in the summary gives it."""
        accuracy = self.accuracy
        assert accuracy.entry is not None
        is_complete = accuracy.estimate is not None and accuracy.estimate.is_complete
        level = accuracy.entry | {"cost_error_estimate": accuracy.reported_error if is_complete else None}
        if self.flown:
            level["flown"] = self.flown
        return level

    @property
    def cost(self) -> float:
        """The cost to report."""
        reported = self.accuracy.reported
        return self.phase.figures.cost if reported is None else reported.cost

    @property
    def prediction(self) -> Prediction:
        return prediction(self.phase, self.accuracy.estimate)

    def supersedes(self, earlier: "Evidence") -> bool:
        """Whether a stopped solve should end with this result, and not with that one."""
        if self.label in FINISHED:
            return True
        if earlier.label in FINISHED or self.outcome is Outcome.BROKEN:
            return False
        if self.state.grid is earlier.state.grid or earlier.outcome is Outcome.BROKEN:
            return True
        return self.phase.miss <= earlier.phase.miss

    # Whether another grid is wanted.

    @property
    def has_settled(self) -> bool:
        """Whether the grid is fine enough for the particles to have the last word."""
        settings = self.request.settings
        if self.figures is None or self.label not in FINISHED:
            return False
        if settings.plain or self.state.tally.retreats or self.size.chosen:
            return True
        if settings.mesh_size is not None or not self.state.levels:
            return False
        return miss_alike(self.state.levels[-1], self.level) or self.accuracy.meets_tolerance

    @property
    def may_refine(self) -> bool:
        if self._is_exhausted(Action.REFINE) or self.state.tally.retreats > 1:
            return False
        if self.request.settings.plain and self.outcome is not Outcome.DONE:
            return False
        outcomes = [*(level["outcome"] for level in self.state.levels), self.label]
        return not all(outcome in FAILED for outcome in outcomes[-ATTEMPTS:])

    @property
    def wants_challenge(self) -> bool:
        is_unchallenged = self.state.findings.challenge is None and not self.flown
        return self.size.is_partial and is_unchallenged and self.outcome is Outcome.DONE

    @property
    def is_beaten(self) -> bool:
        """Whether a route beyond the frame would save enough to be worth a wider one. Less is only counted as error."""
        challenge = self.state.findings.challenge
        if challenge is None or self._is_exhausted(Action.WIDEN) or self.state.tally.widenings >= ATTEMPTS:
            return False
        return challenge.saving > SOURCE_SHARE * self.request.allowed_error(self.size, self.phase.figures.cost)

    # The verdict.

    @property
    def flown(self) -> Flown | None:
        return self.state.findings.flown

    @property
    def is_confirmed(self) -> bool:
        return self.flown is not None and bool(self.flown["agrees"])

    @property
    def is_doubted(self) -> bool:
        return self.flown is not None and not self.flown["agrees"]

    @property
    def has_failed(self) -> bool:
        return self.outcome in FAILED

    @property
    def misses_target(self) -> bool:
        """True also if the Hilbert test passed too early."""
        return self.request.hard and self.phase.figures.error > self.request.settings.tolerance

    @property
    def miss_cause(self) -> MissCause:
        if self.request.settings.plain:
            return MissCause.HILBERT_TOLERANCE
        return MissCause.STALLED if self.penalties.is_miss_inherent else MissCause.UNRESOLVED

    # The steps of `outcome`.

    def _is_broken(self) -> bool:
        robustness = self.size.robustness
        if robustness == Robustness.SAFE or self._is_exhausted(Action.FALL_BACK):
            return False
        least = self.request.traits.least_cost
        slack = MEANINGLESS * abs(least) + self.request.lam  # what the sweeps' own errors may take off a cost
        if self.figures is None or self.figures.cost < least - slack:
            return True
        is_gross = self.phase.leak > LEAK_AT_ONCE or self.figures.negative > NEGATIVE_GROSS
        if robustness == Robustness.FRAGILE and is_gross:
            return True
        return robustness != Robustness.STURDY and self._keeps_losing_density()

    def _keeps_losing_density(self) -> bool:
        phase = self.phase
        before = self.state.levels[1 - ATTEMPTS :]
        if sum(bool(level.get("lost")) for level in before) < ATTEMPTS - 1:
            return False
        if phase.is_leaking:
            return phase.leak >= HEADWAY * before[-1]["leak"]
        return self.size.robustness == Robustness.FRAGILE and phase.undershoots

    def _fault_of_grid(self) -> Outcome | None:
        """Only one that has a remedy."""
        phase = self.phase
        if phase.is_leaking and not self._is_exhausted(Action.REFINE):
            return Outcome.LEAKING
        if not phase.undershoots:
            return None
        if not phase.may_ripple:
            return Outcome.NEGATIVE
        return None if self._is_exhausted(Action.REFINE) else Outcome.RIPPLED

    def _progress(self) -> Outcome:
        phase = self.phase
        if not (phase.is_solved or phase.is_stuck):
            return Outcome.RUNNING
        if self.state.mismatch < 1:
            return Outcome.EASED
        if self.size.pilot or self.request.settings.plain:
            return Outcome.DONE if phase.is_solved else Outcome.STUCK
        if not self.request.hard:
            return Outcome.DONE if phase.is_solved or phase.is_within_tolerance else Outcome.STUCK
        gives_up = self.state.tally.retreats > 0 or self.penalties.has_stalled
        if phase.meets_target or (phase.is_within_tolerance and (gives_up or phase.is_stuck)):
            return Outcome.DONE
        if gives_up:
            return Outcome.UNREACHABLE
        return Outcome.SHORT if phase.is_solved else Outcome.STUCK

    def _is_exhausted(self, action: Action) -> bool:
        return action in self.state.findings.exhausted
