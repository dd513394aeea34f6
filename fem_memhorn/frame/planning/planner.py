"""Choosing each frame and its time steps.

Each public method of `Planner` answers one request of the supervision. It takes a plan from `plans.py`, which says
where the frame goes, chooses the numbers of nodes with `sizes.py`, and gets the times from `steps.py`.
"""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.flight.particles import Swarm
from fem_memhorn.frame.geometry.grid import Damping, FrameGrid, Kind
from fem_memhorn.frame.planning import plans, sizes
from fem_memhorn.frame.planning.envelope import Envelope
from fem_memhorn.frame.planning.placement import Plan, with_counts
from fem_memhorn.frame.planning.sizes import FEWEST, UNKNOWNS, within
from fem_memhorn.frame.planning.steps import knotted, plan_times
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.frame.planning.warm_start import earlier_envelopes
from fem_memhorn.geometry import step_count
from fem_memhorn.model import MAX_NODES, Settings
from fem_memhorn.recursion.discretisation import MORE_STEPS
from fem_memhorn.recursion.guess import Earlier
from fem_memhorn.runtime.arrays import Floats

# Shares of max_unknowns, which leave room for the later grids.
PILOT_SHARE = 1 / 12
SPREAD_SHARE = 0.2  # at fineness 1; a frame that needs more could not be refined

SMALL_GRID = 2000  # unknowns, which any pilot may have
DEAR_PILOT = 250_000  # unknowns times steps: a pilot that costs more counts as the first grid, unless it proves unsound

# From one grid to the next.
SAFE_GROWTH = 2.5  # of the unknowns, with four states or several routes, where a pilot's ripples ask for too many
MOST_GROWTH = 1.8  # along an axis
LEAST_GROWTH = 1.08  # along an axis, on average; a smaller gain in nodes says nothing about the error
STEP_POWERS = np.array([0.7, 1.5])  # of a refinement, along each axis: ripples and kinks would ask for ever more nodes

# Negative mass.
RIPPLES = 1e-3  # the sign of a poor grading
MISLAID = 0.05  # that of a first frame whose routes told little about where the mass would go


class SolvedPath(Protocol):
    grid: FrameGrid

    @property
    def negative_mass(self) -> float: ...

    def envelopes(self) -> list[Envelope]: ...

    def swarm(self) -> Swarm | None: ...


class Planner:
    """Used on rank 0 alone. It remembers nothing from one request to the next."""

    def __init__(self, settings: Settings, survey: FrameSurvey) -> None:
        self._settings = settings
        self._survey = survey
        self._states = len(survey.alignment.order)
        self._most_unknowns = settings.max_unknowns or UNKNOWNS[self._states]
        self._pilot_fineness = sizes.pilot_fineness(self._states)
        self._first_fineness = sizes.first_fineness(self._states)
        self._refinement = sizes.refinement(self._states)
        cell_sizes = np.array(settings.mesh_size)
        if cell_sizes.shape not in ((), (self._states,)):
            raise InputError(f"solver.mesh_size: expected one size or {self._states}, got {cell_sizes.size}")

    def first_kind(self) -> int:
        """Routes that no affordable frame can hold are left to the challenge, which values them."""
        kind = None if self._survey.is_gaussian else self._kind_for_routes()
        return Kind.FOLLOWING if kind is None else kind

    def pilot(self, kind: int | None = None) -> FrameGrid:
        """Along the Gaussian answer if it covers all the routes, and otherwise over them all."""
        if kind is None:
            kind = self.first_kind()
        if kind != Kind.FOLLOWING:
            return self._pilot_on(plans.over_routes(self._survey, kind))
        if self._may_loosen and not self._survey.is_gaussian:
            return self._loose_pilot()
        return self._pilot_on(plans.along_guess(self._survey))

    def along(self, start: Earlier) -> FrameGrid:
        """The first real grid, on an earlier result's path; or a pilot, if that was found on too unlike a frame."""
        alignment = plans.alignment_of(self._survey, self.first_kind())
        envelopes = earlier_envelopes(start, self._survey, alignment)
        if envelopes is None:
            return self.pilot(alignment.kind)
        plan = plans.along_envelopes(self._survey, envelopes, alignment)
        counts = within(self._first_fineness * plan.counts, self._most_unknowns / SAFE_GROWTH)  # room for one more
        return self._grid(plan, counts, self._first_fineness, self._first_damping(plan), is_pilot=False)

    def safer(self, last: FrameGrid) -> FrameGrid | None:
        """A frame of the next kind, or else a looser one, or more damping. It owes nothing to the solve on the last."""
        if last.damping == Damping.MONOTONE:
            return None
        kind = self._safer_kind(last.kind)
        if kind is not None:
            grid = self.pilot(kind)
        elif last.is_fragile and self._may_loosen:
            grid = self._loose_pilot()
        else:
            grid = replace(last, damping=last.damping + 1, is_split=False)
        return replace(grid, layout=last.layout + 1)

    def wider(self, last: FrameGrid) -> FrameGrid | None:
        """A frame that also holds the routes that the challenge found, if one can be afforded."""
        self._survey.routing.hold_rivals()
        kind = self._kind_for_routes()
        if kind is None:
            return None
        return replace(self.pilot(max(kind, last.kind)), layout=last.layout + 1)

    def finer(self, answer: SolvedPath, is_sound: bool, is_wide_enough: bool) -> FrameGrid | None:
        """The next grid after a solve. None if the settings allow none that is worth solving on."""
        last = answer.grid
        if is_wide_enough and self._may_split(last, answer.negative_mass):
            return self._split_finer(last)
        if not is_sound:
            return self._second_try(answer)
        if last.pilot:
            return self._after_pilot(answer)
        return self._refined(answer)

    def coarser(self, grid: FrameGrid) -> FrameGrid:
        return _split(grid, 1 / self._refinement)

    # Grids that owe nothing to a solve.

    def _pilot_on(self, plan: Plan) -> FrameGrid:
        is_pilot = not self._settings.plain  # the paper's form has none
        # A coarse pilot would hardly see a cost's jumps, and the next grid could not gather its nodes there.
        fineness = self._pilot_fineness if is_pilot and not self._survey.jumps else self._first_fineness
        unknowns = max(PILOT_SHARE * self._most_unknowns, min(self._most_unknowns, SMALL_GRID))
        counts = within(fineness * plan.counts, unknowns)
        grid = self._grid(plan, counts, fineness, self._first_damping(plan), is_pilot)
        is_dear = counts.prod() * len(grid.times) > DEAR_PILOT
        if not (is_pilot and is_dear and self._may_skip_pilot):
            return grid
        if plan.alignment.kind == Kind.FOLLOWING:  # about one route S′ is nearly a polynomial
            counts = within(counts / self._refinement, self._most_unknowns)
            fineness /= self._refinement
        frame = knotted(plan.frame(counts), grid.times, self._survey.instants)
        return replace(grid, frame=frame, fineness=fineness, pilot=False)

    def _loose_pilot(self) -> FrameGrid:
        plan = plans.about_main_route(self._survey)
        counts = within(self._pilot_fineness * plan.counts / self._refinement, PILOT_SHARE * self._most_unknowns)
        return self._grid(plan, counts, self._pilot_fineness, Damping.LIMITED, is_pilot=True)

    @property
    def _may_skip_pilot(self) -> bool:
        """A target is met far sooner, and a jump resolved, on a frame that is laid from a solved path."""
        is_free = self._settings.mesh_size is None and self._settings.steps is None
        return is_free and not self._survey.is_targeted and not self._survey.has_jumps

    @property
    def _may_loosen(self) -> bool:
        """With no target, only S must be resolved, and the frame need only hold the density."""
        return not self._survey.is_targeted and bool(self._survey.routing.tubes)

    def _first_damping(self, plan: Plan) -> int:
        """Where routes part S has cliffs. But a limiter that shifts would slow the recursion toward a target."""
        is_following = plan.alignment.kind == Kind.FOLLOWING
        return Damping.LIGHT if is_following or self._survey.is_targeted else Damping.LIMITED

    def _kind_for_routes(self, share: float = SPREAD_SHARE) -> int | None:
        """None if a frame over them all needs more than that share of max_unknowns."""
        still_nodes = plans.over_routes(self._survey, Kind.STILL).counts.prod()
        if still_nodes < sizes.cheap_still_nodes(self._states, self._survey.is_targeted):
            return Kind.STILL
        spread_nodes = plans.over_routes(self._survey, Kind.SPREAD).counts.prod()
        return Kind.SPREAD if spread_nodes < share * self._most_unknowns else None

    def _safer_kind(self, kind: int) -> int | None:
        if kind == Kind.STILL or not self._survey.routing.tubes:
            return None
        return Kind.STILL if kind == Kind.SPREAD else self._kind_for_routes(share=1)

    # The same frame, with more nodes.

    def _may_split(self, last: FrameGrid, negative_mass: float) -> bool:
        """More nodes on the same frame give the cleanest estimate. If once is not enough, the grading is at fault."""
        if last.pilot or self._settings.mesh_size is not None:
            return False
        has_ripples = negative_mass > RIPPLES
        if last.kind == Kind.FOLLOWING:
            if has_ripples:  # with no target S may be right all the same, and such a density is nothing to lay by
                return not self._survey.is_targeted
            return not self._survey.has_jumps and not last.is_split
        if negative_mass > MISLAID and not last.is_split and last.fineness < self._first_fineness:
            return False
        return has_ripples or not self._survey.has_jumps  # particles would lay the same frame again

    def _split_finer(self, last: FrameGrid) -> FrameGrid | None:
        room = (self._most_unknowns / last.frame.counts.prod()) ** (1 / self._states)
        ratio = min(self._refinement, room)
        return _split(last, ratio) if ratio >= LEAST_GROWTH else None

    # Frames that are laid anew from a solved path.

    def _second_try(self, answer: SolvedPath) -> FrameGrid:
        """After a grid that lost the density: one refinement finer at most, and a pilot again if that was one."""
        last = answer.grid
        plan = self._plan_from(answer, is_sound=False)
        fineness = last.fineness if last.pilot else max(last.fineness, self._first_fineness)
        counts = np.minimum(fineness * plan.counts, MOST_GROWTH * last.frame.counts)
        counts = within(counts, min(self._most_unknowns, self._refinement**self._states * last.frame.counts.prod()))
        return self._grid(plan, counts, fineness, last.damping, is_pilot=last.pilot, last=last)

    def _after_pilot(self, answer: SolvedPath) -> FrameGrid:
        """The first real grid."""
        last = answer.grid
        plan = self._plan_from(answer, is_sound=True)
        fineness = max(last.fineness, self._first_fineness)
        counts = np.minimum(fineness * plan.counts, MOST_GROWTH * last.frame.counts)
        counts = within(counts, self._most_unknowns_after(last))
        damping = min(last.damping, Damping.LIMITED)  # first-order upwinding has served to find the path
        return self._grid(plan, counts, fineness, damping, is_pilot=False, last=last)

    def _refined(self, answer: SolvedPath) -> FrameGrid | None:
        """After a sound real grid: finer along every axis, so that the two give an estimate of the error."""
        if self._settings.mesh_size is not None:
            return None
        last = answer.grid
        plan = self._plan_from(answer, is_sound=True)
        fineness = last.fineness * self._refinement
        least, most = self._refinement**STEP_POWERS
        counts = np.clip(fineness * plan.counts, least * last.frame.counts, most * last.frame.counts)
        counts = within(counts, self._most_unknowns_after(last))
        if counts.prod() < LEAST_GROWTH**self._states * last.frame.counts.prod():
            return None
        if last.kind == Kind.STILL:  # nothing moves, so the error in time stays as it was measured
            return replace(last, frame=plan.frame(counts), fineness=fineness, is_split=False)
        return self._grid(plan, counts, fineness, last.damping, is_pilot=False, last=last)

    def _plan_from(self, answer: SolvedPath, is_sound: bool) -> Plan:
        """From the grid's own density where that can be trusted, and otherwise from particles under its policy."""
        last = answer.grid
        if last.kind == Kind.FOLLOWING:
            if self._may_loosen and not last.is_fragile:
                return plans.about_main_route(self._survey, answer.swarm())
        elif not (is_sound and answer.negative_mass < RIPPLES):
            return plans.over_routes(self._survey, last.kind, answer.swarm())
        return plans.along_envelopes(self._survey, answer.envelopes(), plans.alignment_of(self._survey, last.kind))

    def _most_unknowns_after(self, last: FrameGrid) -> float:
        if last.kind == Kind.FOLLOWING and self._states < 4:
            return self._most_unknowns
        return float(min(self._most_unknowns, SAFE_GROWTH * last.frame.counts.prod()))

    # From a plan to a grid.

    def _grid(
        self, plan: Plan, counts: Floats, fineness: float, damping: int, is_pilot: bool, last: FrameGrid | None = None
    ) -> FrameGrid:
        """`last` is the grid whose solved path the plan came from. A pilot ignores the user's sizes."""
        if not is_pilot and self._settings.mesh_size is not None:
            counts = self._chosen_counts(plan)
        chosen_steps = None if is_pilot else self._settings.steps
        # A new layout starts one rise of the steps lower, since that rise is then made to measure their error.
        fewest_steps = 0 if last is None or last.pilot else math.floor(step_count(last.times) / MORE_STEPS)
        times = plan_times(plan, self._survey, is_pilot, fewest_steps, chosen_steps)
        frame = plan.frame(counts)
        if last is not None or not is_pilot:
            frame = knotted(frame, times, self._survey.instants)
        layout = 0 if last is None else last.layout + 1
        return FrameGrid(frame, times, fineness, is_pilot, layout, kind=plan.alignment.kind, damping=damping)

    def _chosen_counts(self, plan: Plan) -> Floats:
        """Cells of the user's size on average, when the frame is at its widest."""
        cells = np.ceil(plan.widths.max(0) / np.array(self._settings.mesh_size))
        counts: Floats = np.maximum(cells + 1, FEWEST)
        if counts.prod() > MAX_NODES:
            raise InputError(f"solver.mesh_size: would make {counts.prod():.3g} nodes, past the limit of {MAX_NODES:,}")
        return counts


def _split(grid: FrameGrid, ratio: float) -> FrameGrid:
    frame = with_counts(grid.frame, np.round(ratio * grid.frame.counts).astype(int))
    return replace(grid, frame=frame, fineness=ratio * grid.fineness, is_split=True)
