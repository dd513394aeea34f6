"""The evidence on the whole solve. It holds no grid and no solver, so tests can make it up."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from fem_memhorn.recursion.answer import Prediction
from fem_memhorn.recursion.discretisation import Challenge, Robustness, Size
from fem_memhorn.recursion.objective import Figures
from fem_memhorn.supervision import thresholds as limit
from fem_memhorn.supervision.estimate import Estimate, estimate, solved_run
from fem_memhorn.supervision.levels import entry, has_stalled, miss_alike, prediction
from fem_memhorn.supervision.phase import PhaseEvidence
from fem_memhorn.supervision.state import Action, Level, Phase, Request, State


@dataclass
class Evidence:
    request: Request
    size: Size
    state: State
    figures: Figures | None  # of the best iterate
    flown: dict[str, Any] | None = None  # the particles' report on it
    is_finest: bool = False  # the settings allow no finer grid
    stop_requested: bool = False
    ending: str | None = None  # the outcome, if the phase was left before the figures were taken
    challenge: Challenge | None = None
    is_late: bool = False  # max_seconds have passed
    is_safest: bool = False  # there is no safer kind of grid
    is_widest: bool = False  # nor one that holds what the challenge found

    @cached_property
    def phase(self) -> PhaseEvidence:
        assert self.figures is not None
        return PhaseEvidence(self.request, self.size, self.state, self.figures, self.is_finest)

    @cached_property
    def outcome(self) -> str:
        """How the current phase stands. `short` is solved, but short of a hard target.

        A grid is `astray` if the density meets its open ends, and `blurred` if ρ has ripples. It is
        `broken` if it should give way to a safer kind.
        """
        if self.ending is not None:
            return self.ending
        if not self.state.epochs_since_change():
            return "running"
        if self._is_broken():
            return "broken"
        if self.figures is None:
            return "stuck"
        phase = self.phase
        if phase.is_astray and not self.is_finest:
            return "astray"
        if phase.undershoots and not (phase.may_ripple and self.is_finest):
            return "blurred" if phase.may_ripple else "negative"
        if not (phase.is_solved or phase.is_stuck):
            return "running"
        if self.state.mismatch < 1:
            return "eased"
        if self.size.pilot or self.request.settings.plain:
            return "done" if phase.is_solved else "stuck"
        if not self.request.hard:
            return "done" if phase.is_solved or phase.is_within_tolerance else "stuck"
        gives_up = self.retreats > 0 or phase.has_stalled
        if phase.meets_target or (phase.is_within_tolerance and (gives_up or phase.is_stuck)):
            return "done"
        if gives_up:
            return "unreachable"
        return "short" if phase.is_solved else "stuck"

    @property
    def is_stuck(self) -> bool:
        return self.outcome in ("stuck", "negative")

    @property
    def is_out_of_epochs(self) -> bool:
        return len(self.state.records) >= self.request.settings.epoch_limit

    @property
    def retreats(self) -> int:
        return self.state.count(Action.RETREAT)

    @property
    def wants_steps(self) -> bool:
        first_sweep_failed = self.figures is None and self.request.settings.steps is None
        is_allowed = self.state.count(Action.ADD_STEPS) < limit.MOST_STEP_RISES
        return is_allowed and (self.outcome == "negative" or first_sweep_failed)

    @property
    def is_lost(self) -> bool:
        """Stuck far from any answer, with the continuation in the mismatch still untried."""
        is_far = self.figures is None or self.figures.residual > limit.FAR_RESIDUAL
        settings = self.request.settings
        is_moot = self.request.traits.matched or settings.plain or settings.mismatch_continuation
        return self.outcome == "stuck" and is_far and not (is_moot or self.state.count(Action.MATCH_CHANNELS))

    @property
    def label(self) -> str:
        """The outcome, unless the grid was only a step on the way."""
        if self.size.pilot:
            return "pilot"
        is_draft = self.size.draft or self.outcome in ("astray", "blurred", "broken") or self.is_beaten
        return "draft" if is_draft else self.outcome

    def supersedes(self, earlier: "Evidence") -> bool:
        """Whether a stopped solve should end with this result, and not with that one."""
        finished = ("done", "unreachable")
        if self.label in finished:
            return True
        if earlier.label in finished or self.outcome == "broken":
            return False
        if self.state.grid is earlier.state.grid or earlier.outcome == "broken":
            return True
        return self.phase.miss <= earlier.phase.miss

    @property
    def wants_challenge(self) -> bool:
        return self.size.is_partial and self.challenge is None and not self.flown and self.outcome == "done"

    @property
    def is_beaten(self) -> bool:
        """Whether a route beyond the frame would save enough to be worth a wider one."""
        if self.challenge is None or self.is_widest or self.state.count(Action.WIDEN) >= limit.MOST_WIDENINGS:
            return False
        allowed = self.request.allowed_error(self.size, self.phase.figures.cost)
        return self.challenge.saving > limit.SAVING_SHARE * allowed

    @cached_property
    def level(self) -> Level:
        """This grid's result, as `levels` in the summary gives it."""
        is_complete = self.estimate is not None and self.estimate.is_complete
        return self._entry | {"cost_error_estimate": self.reported_error if is_complete else None}

    @cached_property
    def estimate(self) -> Estimate | None:
        if self.figures is None:
            return None
        levels, coarser = solved_run([*self.state.levels, self._entry]), self.state.coarser
        is_compared = levels and coarser and levels[0]["mesh"] == levels[-1]["mesh"] == coarser["mesh"]
        if is_compared and coarser and coarser["change"] is not None:
            levels[-1] = last = levels[-1] | {"next_order": limit.CHANCE_AGREEMENT, "cell_size": None}
            cost = last["cost_at_limit"] + coarser["change"]
            levels.insert(0, last | {"mesh": -1, "unknowns": coarser["unknowns"], "cost_at_limit": cost})
        size, is_smooth = self.size, self.request.traits.smooth
        return (
            estimate(levels, size.states, size.errors.order, is_smooth, self.request.cost_scale(0.0))
            if levels
            else None
        )

    @property
    def relative_error(self) -> float | None:
        """What refinement goes by. With the user's own steps it leaves their error out."""
        if self.estimate is None or self.estimate.space is None:
            return None
        if self.estimate.time is None and self.request.settings.steps is None:
            return None
        return self.estimate.total / self.request.cost_scale(self.estimate.cost)

    @property
    def reported(self) -> Estimate | None:
        """With what lies beyond the frame, which no finer grid would change and no particles can see."""
        estimate, beyond = self.estimate, self.challenge
        if estimate is None or beyond is None:
            return estimate
        region = math.hypot(estimate.region, limit.SAVING_DOUBT * beyond.saving, beyond.tail_doubt)
        return replace(estimate, cost=estimate.cost + beyond.tails, region=region)

    @property
    def reported_error(self) -> float | None:
        if self.relative_error is None or self.reported is None:
            return None
        return self.reported.total / self.request.cost_scale(self.reported.cost)

    @property
    def doubts_steps(self) -> bool:
        """Whether the error in time is still unmeasured, or is the larger part of too large an error."""
        settings = self.request.settings
        if self.estimate is None or self.has_settled or settings.steps is not None:
            return False
        time, space = self.estimate.time, self.estimate.space
        if time is None:
            return settings.mesh_size is None
        is_allowed = self.state.count(Action.SHORTEN_STEPS) < limit.MOST_STEP_RISES
        allowed = self.request.allowed_error(self.size, self.estimate.cost)
        is_larger = time > (space or 0) / 2 if self.is_finest else space is not None and time > space
        return is_allowed and time > limit.TIME_SHARE * allowed and is_larger

    @property
    def wants_coarser(self) -> bool:
        """Whether the error in space is better measured on fewer nodes.

        The dual is flat at its top, so one backward sweep from this grid's multiplier gives the cost there.
        """
        size, estimate, coarser = self.size, self.estimate, self.state.coarser
        if estimate is None or estimate.space is not None or (coarser and coarser["mesh"] == self._entry["mesh"]):
            return False
        is_free = self.request.settings.mesh_size is None and not self.request.settings.plain
        is_dear = size.unknowns * size.steps > limit.DEAR_WORK
        return is_free and is_dear and self.request.hard and self.request.traits.smooth

    @property
    def is_futile(self) -> bool:
        """Whether neither the most nodes, at the rate seen so far, nor more steps would meet a default tolerance."""
        size, settings, error = self.size, self.request.settings, self.relative_error
        earlier = [level for level in solved_run(self.state.levels) if level["unknowns"] < size.unknowns]
        before = earlier[-1].get("cost_error_estimate") if earlier else None
        if not error or not before or error > limit.FAIR_ERROR:
            return False
        if settings.cost_tolerance or settings.max_unknowns or size.unknowns * size.steps < limit.FUTILE_WORK:
            return False
        rises = math.log(size.room) / math.log(size.unknowns / earlier[-1]["unknowns"])
        assert self.estimate is not None
        space, time = (error * (part or 0) / self.estimate.total for part in (self.estimate.space, self.estimate.time))
        by_nodes, by_steps = max(error * (error / before) ** rises, time), space if self.doubts_steps else math.inf
        return bool(min(by_nodes, by_steps) > self.request.cost_tolerance(size))

    @property
    def may_drop_steps(self) -> bool:
        """Whether the steps that were just added to measure their error made no difference, and cost much."""
        estimate, size, now = self.estimate, self.size, self._entry
        if estimate is None or estimate.time is None or size.unknowns * size.steps < limit.SLIGHT_WORK:
            return False
        before = self.state.levels[-1]
        if before.get("mesh") != now["mesh"] or before["outcome"] != "done":
            return False
        if self.phase.density_change > limit.SLIGHT_DENSITY_CHANGE:
            return False
        change = now["cost_at_limit"] - before["cost_at_limit"] if now["step_change"] is None else now["step_change"]
        error = max(abs(change), estimate.time * (size.steps / before["steps"]) ** 3)
        return bool(error < limit.SLIGHT_SHARE * self.request.allowed_error(size, estimate.cost))

    @property
    def has_settled(self) -> bool:
        """Whether the grid is fine enough for the particles to have the last word."""
        settings = self.request.settings
        if self.figures is None or self.level["outcome"] not in ("done", "unreachable"):
            return False
        if settings.plain or self.retreats or self.size.chosen:
            return True
        if settings.mesh_size is not None or not self.state.levels:
            return False
        if miss_alike(self.state.levels[-1], self.level):
            return True
        return self.relative_error is not None and self.relative_error <= self.request.cost_tolerance(self.size)

    @property
    def cost(self) -> float:
        """The cost to report."""
        return self.phase.figures.cost if self.reported is None else self.reported.cost

    @property
    def prediction(self) -> Prediction:
        return prediction(self.phase, self.estimate)

    @property
    def is_confirmed(self) -> bool:
        return self.flown is not None and bool(self.flown["agrees"])

    @property
    def is_doubted(self) -> bool:
        return self.flown is not None and not self.flown["agrees"]

    @property
    def may_refine(self) -> bool:
        if self.is_finest or self.retreats > 1 or (self.request.settings.plain and self.outcome != "done"):
            return False
        outcomes = [level["outcome"] for level in self.state.levels]
        outcomes.append(self.label)
        return not all(outcome in ("stuck", "negative") for outcome in outcomes[-limit.HOPELESS_GRIDS :])

    @property
    def fallback(self) -> Phase | None:
        """The lowest penalty that does nearly as well as this one, which misses the target."""
        lower = [phase for phase in self.state.phases if phase.penalty < self.state.penalty]
        if not lower or self.figures is None or self.retreats >= limit.MOST_RETREATS:
            return None
        if self.figures.error <= self.request.settings.tolerance:
            return None
        as_good = [phase for phase in lower if phase.terminal_error < limit.NEARLY_AS_GOOD * self.figures.error]
        return as_good[0] if as_good else lower[-1]

    @property
    def first_on_next_grid(self) -> Phase:
        """A miss is tried again from the penalty before, since it takes two to show that the error still stalls."""
        *lower, this = self.phase.phases
        is_miss = self.outcome in ("unreachable", "stuck") and not self.retreats
        return lower[-1] if is_miss and lower and lower[-1].multiplier is not None else this

    @property
    def is_unresolved(self) -> bool:
        """Whether automatic grids have ended with a cost that means little."""
        is_automatic = self.request.settings.mesh_size is None and not self.size.chosen
        allowed = max(limit.MEANINGLESS, self.request.cost_tolerance(self.size))
        return is_automatic and (self.reported_error or 0) > allowed

    @property
    def misses_target(self) -> bool:
        """True also if the Hilbert test passed too early."""
        return self.request.hard and self.phase.figures.error > self.request.settings.tolerance

    @property
    def miss_cause(self) -> str:
        if self.request.settings.plain:
            return "hilbert_tolerance"
        return "stalled" if has_stalled(self.state.levels, self.phase.figures.error) else "unresolved"

    @cached_property
    def _entry(self) -> Level:
        return entry(self.phase, self.label, self.outcome in ("astray", "blurred"))

    def _is_broken(self) -> bool:
        size, figures = self.size, self.figures
        if size.robustness == Robustness.SAFE or self.is_safest:
            return False
        least = self.request.traits.least_cost
        if figures is None or figures.cost < least - limit.BELOW_LEAST * abs(least) - self.request.lam:
            return True
        phase, is_fragile = self.phase, size.robustness == Robustness.FRAGILE
        if is_fragile and (phase.leak > limit.LEAK_AT_ONCE or figures.negative > limit.NEGATIVE_GROSS):
            return True
        is_lost = phase.is_astray or (is_fragile and phase.undershoots)
        before = self.state.levels[-limit.LOST_GRIDS :]
        if [level.get("lost") for level in before] != [True] * limit.LOST_GRIDS or size.robustness == Robustness.STURDY:
            return False
        return is_lost and not (phase.is_astray and phase.leak < limit.LEAK_HEADWAY * before[-1]["leak"])
