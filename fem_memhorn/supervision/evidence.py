"""The evidence on the whole solve. It holds no grid and no solver, so tests can make it up."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from fem_memhorn.recursion.claim import Promise
from fem_memhorn.recursion.discretisation import Challenge, Size
from fem_memhorn.recursion.objective import Figures
from fem_memhorn.supervision import thresholds as limit
from fem_memhorn.supervision.estimate import Estimate, estimate, solved_run
from fem_memhorn.supervision.goal import Goal
from fem_memhorn.supervision.levels import entry, has_stalled, miss_alike
from fem_memhorn.supervision.promise import promise
from fem_memhorn.supervision.stage import StageEvidence
from fem_memhorn.supervision.state import Action, Stage, State


@dataclass
class Evidence:
    goal: Goal
    size: Size
    state: State
    figures: Figures | None  # of the best iterate
    flown: dict[str, Any] | None = None  # the particles' report on it
    is_finest: bool = False  # the settings allow no finer grid
    stop_requested: bool = False
    ending: str | None = None  # the outcome, if the stage was left before the figures were taken
    challenge: Challenge | None = None
    is_late: bool = False  # max_seconds have passed
    is_safest: bool = False  # there is no safer kind of grid
    is_widest: bool = False  # nor one that holds what the challenge found

    @cached_property
    def stage(self) -> StageEvidence:
        assert self.figures is not None
        return StageEvidence(self.goal, self.size, self.state, self.figures, self.is_finest)

    @cached_property
    def outcome(self) -> str:
        """How the current stage stands. `short` is solved, but short of a hard target.

        A moving grid is `astray` if the density meets its open ends, and `blurred` if ρ has ripples. It is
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
        stage = self.stage
        if stage.is_astray and not self.is_finest:
            return "astray"
        if stage.undershoots and not (self.size.moves and self.is_finest):
            return "blurred" if self.size.moves else "negative"
        if not (stage.is_solved or stage.is_stuck):
            return "running"
        if self.state.mismatch < 1:
            return "eased"
        if self.size.pilot or self.goal.settings.plain:
            return "done" if stage.is_solved else "stuck"
        if not self.goal.hard:
            return "done" if stage.is_solved or stage.is_within_tolerance else "stuck"
        gives_up = self.retreats > 0 or stage.has_stalled
        if stage.meets_target or (stage.is_within_tolerance and (gives_up or stage.is_stuck)):
            return "done"
        if gives_up:
            return "unreachable"
        return "short" if stage.is_solved else "stuck"

    @property
    def is_stuck(self) -> bool:
        return self.outcome in ("stuck", "negative")

    @property
    def is_unreachable(self) -> bool:
        return self.outcome == "unreachable"

    @property
    def is_out_of_epochs(self) -> bool:
        return len(self.state.records) >= self.goal.settings.epoch_limit

    @property
    def retreats(self) -> int:
        return self.state.count(Action.RETREAT)

    @property
    def wants_steps(self) -> bool:
        first_sweep_failed = self.figures is None and self.goal.settings.steps is None
        is_allowed = self.state.count(Action.ADD_STEPS) < limit.MOST_STEP_RISES
        return is_allowed and (self.outcome == "negative" or first_sweep_failed)

    @property
    def is_lost(self) -> bool:
        """Stuck far from any answer, with the continuation in the mismatch still untried."""
        is_far = self.figures is None or self.figures.residual > limit.FAR_RESIDUAL
        is_moot = self.goal.traits.matched or self.goal.settings.plain or self.goal.settings.mismatch_continuation
        return self.outcome == "stuck" and is_far and not (is_moot or self.state.count(Action.MATCH_CHANNELS))

    @property
    def label(self) -> str:
        """The outcome, unless the grid was only a step on the way."""
        if self.size.pilot:
            return "pilot"
        is_draft = self.size.draft or self.outcome in ("astray", "blurred", "broken") or self.is_beaten
        return "draft" if is_draft else self.outcome

    @property
    def wants_challenge(self) -> bool:
        return self.size.moves and self.challenge is None and not self.flown and self.outcome == "done"

    @property
    def is_beaten(self) -> bool:
        """Whether a route beyond the frame would save enough to be worth a wider one."""
        if self.challenge is None or self.is_widest or self.state.count(Action.WIDEN) >= limit.MOST_WIDENINGS:
            return False
        allowed = self.goal.cost_tolerance(self.size) * self.goal.cost_scale(self.stage.figures.cost)
        return self.challenge.saving > limit.SAVING_SHARE * allowed

    @cached_property
    def level(self) -> dict[str, Any]:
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
            levels[-1] = last = levels[-1] | {"next_order": limit.CHANCE_AGREEMENT}
            cost = last["cost_at_limit"] + coarser["change"]
            levels.insert(0, last | {"mesh": -1, "unknowns": coarser["unknowns"], "cost_at_limit": cost})
        return estimate(levels, self.size.states, self.size.order, self.goal.traits.smooth) if levels else None

    @property
    def relative_error(self) -> float | None:
        """What refinement goes by. With the user's own steps it leaves their error out."""
        if self.estimate is None or self.estimate.space is None:
            return None
        if self.estimate.time is None and self.goal.settings.steps is None:
            return None
        return self.estimate.total / self.goal.cost_scale(self.estimate.cost)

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
        return self.reported.total / self.goal.cost_scale(self.reported.cost)

    @property
    def doubts_steps(self) -> bool:
        """Whether the error in time is still unmeasured, or is the larger part of too large an error."""
        settings = self.goal.settings
        if self.estimate is None or self.has_settled or settings.steps is not None:
            return False
        time, space = self.estimate.time, self.estimate.space
        if time is None:
            return settings.mesh_size is None
        is_allowed = self.state.count(Action.SHORTEN_STEPS) < limit.MOST_STEP_RISES
        allowed = self.goal.cost_tolerance(self.size) * self.goal.cost_scale(self.estimate.cost)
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
        is_free = self.goal.settings.mesh_size is None and not self.goal.settings.plain
        is_dear = size.moves and size.unknowns * size.steps > limit.DEAR_WORK
        return is_free and is_dear and self.goal.hard and self.goal.traits.smooth

    @property
    def is_futile(self) -> bool:
        """Whether, at the rate seen so far, even the finest grid would miss a tolerance that the user never chose."""
        size, settings, error = self.size, self.goal.settings, self.relative_error
        earlier = [level for level in solved_run(self.state.levels) if level["unknowns"] < size.unknowns]
        if error is None or not earlier or not earlier[-1].get("cost_error_estimate") or error > limit.FAIR_ERROR:
            return False
        if settings.cost_tolerance or settings.max_unknowns or size.unknowns * size.steps < limit.FUTILE_WORK:
            return False
        rises = math.log(size.room) / math.log(size.unknowns / earlier[-1]["unknowns"])
        return bool(error * (error / earlier[-1]["cost_error_estimate"]) ** rises > self.goal.cost_tolerance(size))

    @property
    def may_drop_steps(self) -> bool:
        """Whether the steps that were just added to measure their error made no difference, and cost much."""
        estimate, size, now = self.estimate, self.size, self._entry
        if estimate is None or estimate.time is None or size.unknowns * size.steps < limit.SLIGHT_WORK:
            return False
        before = self.state.levels[-1]
        if before.get("mesh") != now["mesh"] or before["outcome"] != "done":
            return False
        if self.stage.density_change > limit.SLIGHT_DENSITY_CHANGE:
            return False
        change = now["cost_at_limit"] - before["cost_at_limit"] if now["step_change"] is None else now["step_change"]
        error = max(abs(change), estimate.time * (size.steps / before["steps"]) ** 3)
        return bool(error < limit.SLIGHT_SHARE * self.goal.cost_tolerance(size) * self.goal.cost_scale(estimate.cost))

    @property
    def has_settled(self) -> bool:
        """Whether the grid is fine enough for the particles to have the last word."""
        settings = self.goal.settings
        if self.figures is None or self.level["outcome"] not in ("done", "unreachable"):
            return False
        if settings.plain or self.retreats or self.size.chosen:
            return True
        if settings.mesh_size is not None or not self.state.levels:
            return False
        if miss_alike(self.state.levels[-1], self.level):
            return True
        return self.relative_error is not None and self.relative_error <= self.goal.cost_tolerance(self.size)

    @property
    def cost(self) -> float:
        """The cost to report."""
        return self.stage.figures.cost if self.reported is None else self.reported.cost

    @property
    def promise(self) -> Promise:
        return promise(self.stage, self.estimate)

    @property
    def is_confirmed(self) -> bool:
        return self.flown is not None and bool(self.flown["agrees"])

    @property
    def is_doubted(self) -> bool:
        return self.flown is not None and not self.flown["agrees"]

    @property
    def may_refine(self) -> bool:
        if self.is_finest or self.retreats > 1 or (self.goal.settings.plain and self.outcome != "done"):
            return False
        outcomes = [level["outcome"] for level in self.state.levels]
        outcomes.append(self.label)
        return not all(outcome in ("stuck", "negative") for outcome in outcomes[-limit.HOPELESS_GRIDS :])

    @property
    def fallback(self) -> Stage | None:
        """The lowest penalty that does nearly as well as this one, which misses the target."""
        lower = [stage for stage in self.state.stages if stage.penalty < self.state.penalty]
        if not lower or self.figures is None or self.retreats >= limit.MOST_RETREATS:
            return None
        if self.figures.error <= self.goal.settings.tolerance:
            return None
        as_good = [stage for stage in lower if stage.terminal_error < limit.NEARLY_AS_GOOD * self.figures.error]
        return as_good[0] if as_good else lower[-1]

    @property
    def first_on_next_grid(self) -> Stage:
        """A miss is tried again from the penalty before, since it takes two to show that the error still stalls."""
        *lower, this = self.stage.stages
        is_miss = self.outcome in ("unreachable", "stuck") and not self.retreats
        return lower[-1] if is_miss and lower and lower[-1].terminal is not None else this

    @property
    def is_unresolved(self) -> bool:
        """Whether automatic grids have ended with a cost that means little."""
        is_automatic = self.goal.settings.mesh_size is None and not self.size.chosen
        allowed = max(limit.MEANINGLESS, self.goal.cost_tolerance(self.size))
        return is_automatic and (self.reported_error or 0) > allowed

    @property
    def misses_target(self) -> bool:
        """True also if the Hilbert test passed too early."""
        return self.goal.hard and self.stage.figures.error > self.goal.settings.tolerance

    @property
    def miss_cause(self) -> str:
        if self.goal.settings.plain:
            return "hilbert_tolerance"
        return "stalled" if has_stalled(self.state.levels, self.stage.figures.error) else "unresolved"

    @cached_property
    def _entry(self) -> dict[str, Any]:
        return entry(self.stage, self.label, self.outcome in ("astray", "blurred"))

    def _is_broken(self) -> bool:
        size, figures = self.size, self.figures
        if not size.moves or self.is_safest:
            return False
        least = self.goal.traits.least_cost
        if figures is None or figures.cost < least - limit.BELOW_LEAST * abs(least) - self.goal.lam:
            return True
        stage = self.stage
        if size.is_delicate and (stage.leak > limit.LEAK_AT_ONCE or figures.negative > limit.NEGATIVE_GROSS):
            return True
        is_lost = stage.is_astray or (size.is_delicate and stage.undershoots)
        before = self.state.levels[-limit.LOST_GRIDS :]
        if [level.get("lost") for level in before] != [True] * limit.LOST_GRIDS or size.is_still:
            return False
        return is_lost and not (stage.is_astray and stage.leak < limit.LEAK_HEADWAY * before[-1]["leak"])
