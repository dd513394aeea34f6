"""The evidence on the whole solve. It holds no grid and no solver, so tests can make it up."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fem_memhorn.recursion.discretisation import Size
from fem_memhorn.recursion.objective import Figures
from fem_memhorn.supervision import thresholds as limit
from fem_memhorn.supervision.goal import Goal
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

    @cached_property
    def stage(self) -> StageEvidence:
        assert self.figures is not None
        return StageEvidence(self.goal, self.size, self.state, self.figures)

    @cached_property
    def outcome(self) -> str:
        """How the current stage stands. `short` is solved, but short of a hard target."""
        if self.ending is not None:
            return self.ending
        if not self.state.epochs_since_change():
            return "running"
        if self.figures is None:
            return "stuck"
        stage = self.stage
        if stage.undershoots:
            return "negative"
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

    @cached_property
    def level(self) -> dict[str, Any]:
        """This grid's result, as `levels` in the summary gives it."""
        figures, size = self.stage.figures, self.size
        entry = {
            "unknowns": size.unknowns,
            "steps": size.steps,
            "ranks": size.ranks,
            "fineness": size.fineness,
            "outcome": "pilot" if size.pilot else "draft" if size.draft else self.outcome,
            "penalty": self.state.penalty if math.isfinite(self.state.penalty) else None,
            "cost": figures.cost,
            "cost_at_limit": figures.cost + (figures.shortfall if self.goal.hard else figures.unsettled),
            "terminal_error": figures.error,
        }
        return entry | {"cost_error_estimate": self._richardson(entry)}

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
        last, this = self.state.levels[-1], self.level
        if last["outcome"] == this["outcome"] == "unreachable":
            return bool(this["terminal_error"] > limit.SAME_MISS * last["terminal_error"])
        estimate = this["cost_error_estimate"]
        return estimate is not None and estimate <= self.goal.cost_tolerance(self.size)

    @property
    def cost_allowance(self) -> float:
        """How far the flown cost may be from the solver's, beyond sampling error."""
        least, most = limit.COST_ALLOWANCE
        share = min(max(self.goal.cost_tolerance(self.size), least), most)
        return share * self.goal.cost_scale(self.stage.figures.cost)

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
        outcomes.append("pilot" if self.size.pilot else "draft" if self.size.draft else self.outcome)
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
    def misses_target(self) -> bool:
        """True also if the Hilbert test passed too early."""
        return self.goal.hard and self.stage.figures.error > self.goal.settings.tolerance

    def _richardson(self, this: dict[str, Any]) -> float | None:
        """The cost's relative error, from its change since the last grid."""
        levels = self.state.levels
        if not (levels and this["outcome"] == "done" and levels[-1]["outcome"] == "done"):
            return None
        last = levels[-1]
        ratio = (this["unknowns"] / last["unknowns"]) ** (1 / self.size.states)
        if this["unknowns"] == last["unknowns"]:
            ratio = this["steps"] / last["steps"]
        change = abs(this["cost_at_limit"] - last["cost_at_limit"]) / self.goal.cost_scale(this["cost_at_limit"])
        return float(change / max(ratio**2 - 1, 0.5))
