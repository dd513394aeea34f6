"""The evidence on the cost's error, and on whether more nodes or more steps would reduce it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from fem_memhorn.recursion.discretisation import Size
from fem_memhorn.supervision.estimate import Estimate, estimate, solved_run
from fem_memhorn.supervision.phase import PhaseEvidence
from fem_memhorn.supervision.request import Request
from fem_memhorn.supervision.state import Level, State
from fem_memhorn.supervision.terms import Action, Outcome
from fem_memhorn.supervision.thresholds import MOST_STEP_RISES, SOURCE_SHARE, UNSEEN_MASS

CHANCE_AGREEMENT = 5e-4  # of the cost: what one sweep on fewer nodes may hide by agreeing
SAVING_DOUBT = 1.3  # times the saving of a route beyond the grid, which is known only from the routes' own costs
SHAPE_DOUBT = 0.5  # of the cost, per share of the mass between flat facets and curved walls; discs show 0.1 to 0.35
FAIR_ERROR = 0.02  # a cost with this estimated error is of use as it stands
MEANINGLESS = 0.05  # and one with this says little

# Of a grid's work, which is its unknowns times its steps.
SLIGHT_WORK = 50_000  # a smaller grid takes under a second, so it keeps all its steps
DEAR_WORK = 1_500_000  # an epoch takes seconds, and a finer grid needs several
FUTILE_WORK = 8_000_000  # the next grid takes a minute


@dataclass
class Accuracy:
    request: Request
    size: Size
    state: State
    entry: Level | None  # of this grid, if it has any result

    @cached_property
    def estimate(self) -> Estimate | None:
        levels = solved_run([*self.state.levels, self.entry]) if self.entry else []
        if not levels:
            return None
        request = self.request
        levels = self._with_coarser_sweep(levels)
        return estimate(
            levels, self.size.states, self.size.errors.order, request.traits.smooth, request.negligible_cost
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
    def meets_tolerance(self) -> bool:
        return self.relative_error is not None and self.relative_error <= self.request.cost_tolerance(self.size)

    @property
    def reported(self) -> Estimate | None:
        """With the errors that no particles can see: of the mesh's shape, or of what lies beyond the frame."""
        if self.estimate is None or self.entry is None:
            return None
        beyond = self.state.findings.challenge
        if beyond is None:
            shape_error = SHAPE_DOUBT * self.entry["shape_gap"] * abs(self.estimate.cost)
            return replace(self.estimate, region=math.hypot(self.estimate.region, shape_error))
        region = math.hypot(self.estimate.region, SAVING_DOUBT * beyond.saving, beyond.tail_doubt)
        return replace(self.estimate, cost=self.estimate.cost + beyond.tails, region=region)

    @property
    def reported_error(self) -> float | None:
        if self.relative_error is None or self.reported is None:
            return None
        return self.reported.total / self.request.cost_scale(self.reported.cost)

    @property
    def is_unresolved(self) -> bool:
        """Whether automatic grids have ended with a cost that means little."""
        is_automatic = self.request.settings.mesh_size is None and not self.size.chosen
        allowed = max(MEANINGLESS, self.request.cost_tolerance(self.size))
        return is_automatic and (self.reported_error or 0) > allowed

    @property
    def doubts_steps(self) -> bool:
        """Whether the error in time is still unmeasured, or is the larger part of too large an error."""
        settings = self.request.settings
        if self.estimate is None or settings.steps is not None:
            return False
        time = self.estimate.time
        space = self.estimate.space
        if time is None:
            return settings.mesh_size is None
        if self.state.tally.step_shortenings >= MOST_STEP_RISES or time <= self._time_allowance(self.estimate):
            return False
        if Action.REFINE in self.state.findings.exhausted:
            return time > (space or 0) / 2
        return space is not None and time > space

    @property
    def wants_coarser(self) -> bool:
        """Whether the error in space is better measured on fewer nodes.

        The dual is flat at its top, so one backward sweep from this grid's multiplier gives the cost there.
        """
        if self.estimate is None or self.estimate.space is not None:
            return False
        coarser = self.state.coarser
        if coarser and coarser["mesh"] == self.state.tally.refinements:
            return False
        request = self.request
        is_automatic = request.settings.mesh_size is None and not request.settings.plain
        return is_automatic and self.work > DEAR_WORK and request.hard and request.traits.smooth

    @property
    def is_futile(self) -> bool:
        """Whether neither the most nodes, at the rate seen so far, nor more steps would meet a default tolerance."""
        size = self.size
        settings = self.request.settings
        if settings.cost_tolerance or settings.max_unknowns or self.work < FUTILE_WORK:
            return False
        coarser = [level for level in solved_run(self.state.levels) if level["unknowns"] < size.unknowns]
        error_before = coarser[-1].get("cost_error_estimate") if coarser else None
        error = self.relative_error
        if self.estimate is None or not error or not error_before or error > FAIR_ERROR:
            return False
        in_space = error * (self.estimate.space or 0) / self.estimate.total
        in_time = error * (self.estimate.time or 0) / self.estimate.total
        refinements_left = math.log(size.room) / math.log(size.unknowns / coarser[-1]["unknowns"])
        with_most_nodes = max(error * (error / error_before) ** refinements_left, in_time)
        with_more_steps = in_space if self.doubts_steps else math.inf
        return bool(min(with_most_nodes, with_more_steps) > self.request.cost_tolerance(size))

    def may_drop_steps(self, phase: PhaseEvidence) -> bool:
        """Whether the steps that were just added to measure their error made no difference, and cost much."""
        now = self.entry
        if now is None or self.estimate is None or self.estimate.time is None or self.work < SLIGHT_WORK:
            return False
        before = self.state.levels[-1]
        if before.get("mesh") != now["mesh"] or before["outcome"] != Outcome.DONE:
            return False
        if phase.density_change > UNSEEN_MASS:
            return False
        change = now["step_change"]
        if change is None:
            change = now["cost_at_limit"] - before["cost_at_limit"]
        doubt_on_fewer_steps = self.estimate.time * (self.size.steps / before["steps"]) ** 3
        # Only well within what would add them again.
        return bool(max(abs(change), doubt_on_fewer_steps) < self._time_allowance(self.estimate) / 2)

    @property
    def work(self) -> int:
        return self.size.unknowns * self.size.steps

    def _time_allowance(self, estimate: Estimate) -> float:
        return SOURCE_SHARE * self.request.allowed_error(self.size, estimate.cost)

    def _with_coarser_sweep(self, levels: list[Level]) -> list[Level]:
        """If all the levels have the same nodes, a sweep on fewer stands in for a solve there."""
        coarser = self.state.coarser
        if not coarser or coarser["change"] is None or not levels[0]["mesh"] == levels[-1]["mesh"] == coarser["mesh"]:
            return levels
        last = levels[-1] | {"next_order": CHANCE_AGREEMENT, "cell_size": None}
        cost = last["cost_at_limit"] + coarser["change"]
        stand_in = last | {"mesh": -1, "unknowns": coarser["unknowns"], "cost_at_limit": cost}
        return [stand_in, *levels[:-1], last]
