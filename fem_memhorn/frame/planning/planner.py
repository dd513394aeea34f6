"""Choosing each frame and its time steps from the path found on the last."""

import dataclasses
import math
from functools import cached_property
from typing import Protocol

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.flight.particles import Swarm
from fem_memhorn.frame.geometry.grid import Damping, FrameGrid, Kind
from fem_memhorn.frame.planning.alignment import Alignment, Turning, turning_of
from fem_memhorn.frame.planning.envelope import Envelope
from fem_memhorn.frame.planning.first_envelopes import add_ends, guessed_envelopes
from fem_memhorn.frame.planning.placement import Plan, with_counts
from fem_memhorn.frame.planning.steps import knotted, plan_times
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.frame.planning.swarm import add_extents, loose_envelopes, swarm_envelopes
from fem_memhorn.frame.planning.warm_start import earlier_envelopes
from fem_memhorn.geometry import step_count
from fem_memhorn.model import MAX_NODES, Settings
from fem_memhorn.recursion.guess import Earlier
from fem_memhorn.runtime.arrays import Floats

# By the number of states.
PILOT = {1: 3.0, 2: 2.2, 3: 1.9, 4: 1.8}
FIRST = {1: 4.0, 2: 3.0, 3: 2.4, 4: 2.3}
RATIO = {1: 1.5, 2: 1.35, 3: 1.25, 4: 1.2}
UNKNOWNS = {1: 4000, 2: 150_000, 3: 300_000, 4: 400_000}  # the default max_unknowns
STILL_NODES = {1: 150, 2: 1500, 3: 3000, 4: 0}  # at fineness 1; a still frame that needs no more is the best buy
UNTARGETED = 25  # times as many, with two states and no target
SPREAD_SHARE = 0.2  # of max_unknowns, at fineness 1; a frame that needs more could not be refined
DEAR_PILOT = 250_000  # unknowns times steps: a pilot that costs more counts as the first grid, unless it proves unsound
SAFE_GROWTH = 2.5  # of the unknowns, with four states or several routes, where a pilot's ripples ask for too many
LOST_GROWTH = 1.5  # of the unknowns, after a grid that did not hold the density
FEWEST = 11  # nodes along an axis
MOST_GROWTH = 1.8  # along an axis, from one grid to the next
LEAST_RATIO = 1.08  # a smaller gain in nodes says nothing about the error
RIPPLES = 1e-3  # of negative mass, the sign of a poor grading
MISLAID = 0.05  # likewise, of a first frame whose routes told little about where the mass would go
MORE_STEPS = 1.6  # a new layout starts with this many times fewer steps, which are then added to measure their error
STEP_POWERS = np.array([0.7, 1.5])  # of the ratio, along each axis: ripples and kinks would ask for ever more nodes
PILOT_SHARE, FIRST_SHARE = 1 / 12, 1 / 3  # of max_unknowns, which leaves room for the later grids
SMALL_GRID = 2000  # unknowns, which any pilot may have


class SolvedPath(Protocol):
    grid: FrameGrid

    @property
    def negative_mass(self) -> float: ...

    def envelopes(self) -> list[Envelope]: ...

    def swarm(self) -> Swarm | None: ...


class Planner:
    """Used on rank 0 alone."""

    def __init__(self, settings: Settings, survey: FrameSurvey) -> None:
        self._settings, self._survey, self._is_targeted = settings, survey, survey.is_targeted
        self._dim = len(survey.alignment.order)
        self._most = settings.max_unknowns or UNKNOWNS[self._dim]
        self._sizes = np.array(settings.mesh_size)
        if self._sizes.shape not in ((), (self._dim,)):
            raise InputError(f"solver.mesh_size: expected one size or {self._dim}, got {self._sizes.size}")

    def pilot(self, kind: int | None = None, is_loose: bool = False) -> FrameGrid:
        """Along the Gaussian answer if it covers all the routes, and otherwise over them all."""
        kind, survey, dim = self.first_kind() if kind is None else kind, self._survey, self._dim
        if kind == Kind.FOLLOWING and self._may_loosen and (is_loose or not survey.is_gaussian):
            plan = self._loose_plan()
            counts = _within(PILOT[dim] * plan.counts / RATIO[dim], PILOT_SHARE * self._most)
            return self._grid(plan, counts, PILOT[dim], is_pilot=True, damping=Damping.LIMITED)
        is_following = kind == Kind.FOLLOWING
        stops = survey.arrivals(survey.guess.path.times)[:-1]
        plan = (
            Plan(survey.alignment, *guessed_envelopes(survey), stops) if is_following else self._plan_over_routes(kind)
        )
        is_pilot = not self._settings.plain  # the paper's form has none
        # A coarse pilot would hardly see a cost's jumps, and the next grid could not gather its nodes there.
        fineness = (PILOT if is_pilot and not survey.jumps else FIRST)[dim]
        counts = _within(fineness * plan.counts, max(PILOT_SHARE * self._most, min(self._most, SMALL_GRID)))
        grid = self._grid(plan, counts, fineness, is_pilot)
        is_free = is_pilot and self._settings.mesh_size is None and self._settings.steps is None
        # A target is met far sooner on a frame that is laid from a solved path.
        if not is_free or self._is_targeted or survey.has_jumps or counts.prod() * len(grid.times) <= DEAR_PILOT:
            return grid
        if kind == Kind.FOLLOWING:  # for one hump S′ is nearly a polynomial
            counts, fineness = _within(counts / RATIO[dim], self._most), fineness / RATIO[dim]
        frame = knotted(plan.frame(counts), grid.times, survey.instants)
        return dataclasses.replace(grid, frame=frame, fineness=fineness, pilot=False)

    def first_kind(self) -> int:
        """Routes that no affordable frame can hold are left to the challenge, which values them."""
        return Kind.FOLLOWING if self._survey.is_gaussian else self._kind_for_routes() or Kind.FOLLOWING

    def along(self, start: Earlier) -> FrameGrid:
        """The first real grid, on an earlier result's path; or a pilot, if that was found on too unlike a frame."""
        kind = self.first_kind()
        if (envelopes := earlier_envelopes(start, self._survey, self._alignment_of(kind))) is None:
            return self.pilot()
        plan, fineness = self._plan(envelopes, kind), FIRST[self._dim]
        return self._grid(plan, _within(fineness * plan.counts, FIRST_SHARE * self._most), fineness, is_pilot=False)

    def safer(self, last: FrameGrid) -> FrameGrid | None:
        """A frame of the next kind, or else the same with more damping. It owes nothing to the solve on the last."""
        if last.damping == Damping.MONOTONE:
            return None
        has_next = last.kind != Kind.STILL and self._survey.routing.tubes
        if has_next and (kind := Kind.STILL if last.kind == Kind.SPREAD else self._kind_for_routes(share=1)):
            return dataclasses.replace(self.pilot(kind), layout=last.layout + 1)
        if last.is_fragile and self._may_loosen:
            return dataclasses.replace(self.pilot(last.kind, is_loose=True), layout=last.layout + 1)
        return dataclasses.replace(last, damping=last.damping + 1, layout=last.layout + 1, is_split=False)

    def wider(self, last: FrameGrid) -> FrameGrid | None:
        """A frame that also holds the routes that the challenge found, if one can be afforded."""
        self._survey.routing.hold_rivals()
        vars(self).pop("_turning", None)
        kind = self._kind_for_routes()
        return None if kind is None else dataclasses.replace(self.pilot(max(kind, last.kind)), layout=last.layout + 1)

    def finer(self, answer: SolvedPath, is_sound: bool, is_snug: bool) -> FrameGrid | None:
        """None if the settings allow no grid that is worth solving on."""
        last = answer.grid
        if not (is_snug and self._may_split(last, answer.negative_mass)):
            return self._laid_anew(answer, is_sound)
        ratio = min(RATIO[self._dim], (self._most / last.frame.counts.prod()) ** (1 / self._dim))
        return _split(last, ratio) if ratio >= LEAST_RATIO else None

    def coarser(self, grid: FrameGrid) -> FrameGrid:
        return _split(grid, 1 / RATIO[self._dim])

    def _may_split(self, last: FrameGrid, negative_mass: float) -> bool:
        """More nodes on the same frame give the cleanest estimate. If once is not enough, the grading is at fault."""
        if last.pilot or self._settings.mesh_size is not None:
            return False
        has_ripples = negative_mass > RIPPLES
        if last.kind == Kind.FOLLOWING and not self._is_targeted and has_ripples:
            return True  # such a density is nothing to lay a frame by, and S may be right all the same
        if last.kind == Kind.FOLLOWING:
            return not (self._survey.has_jumps or has_ripples or last.is_split)
        if negative_mass > MISLAID and not last.is_split and last.fineness < FIRST[self._dim]:
            return False
        return has_ripples or not self._survey.has_jumps  # particles would lay the same frame again

    def _laid_anew(self, answer: SolvedPath, is_sound: bool) -> FrameGrid | None:
        last, dim = answer.grid, self._dim
        kind, damping = last.kind, last.damping
        if damping == Damping.MONOTONE and last.pilot and is_sound:  # it has served to find the path
            damping = Damping.LIMITED
        if kind == Kind.FOLLOWING and damping != Damping.LIGHT and self._may_loosen:
            plan = self._loose_plan(answer.swarm())
        elif kind == Kind.FOLLOWING or (is_sound and answer.negative_mass < RIPPLES):
            plan = self._plan(answer.envelopes(), kind)
        else:
            plan = self._plan_over_routes(kind, answer.swarm())
        is_step, is_pilot = is_sound and not last.pilot, last.pilot and not is_sound
        fineness = last.fineness * RATIO[dim] if is_step else max(last.fineness, 0 if is_pilot else FIRST[dim])
        least, most = RATIO[dim] ** STEP_POWERS if is_step else (0, MOST_GROWTH)
        counts = np.clip(fineness * plan.counts, least * last.frame.counts, most * last.frame.counts)
        growth = LOST_GROWTH if not is_sound else math.inf if kind == Kind.FOLLOWING and dim < 4 else SAFE_GROWTH
        counts = _within(counts, min(self._most, growth * last.frame.counts.prod()))
        if is_step and (self._settings.mesh_size or counts.prod() < LEAST_RATIO**dim * last.frame.counts.prod()):
            return None
        if is_step and kind == Kind.STILL:  # nothing moves, so the error in time stays as it was measured
            return dataclasses.replace(last, frame=plan.frame(counts), fineness=fineness, is_split=False)
        fewest = 0 if last.pilot else math.floor(step_count(last.times) / MORE_STEPS)
        return self._grid(plan, counts, fineness, is_pilot, damping, fewest, last.layout + 1)

    def _grid(
        self,
        plan: Plan,
        counts: Floats,
        fineness: float,
        is_pilot: bool,
        damping: int | None = None,
        fewest: int = 0,
        layout: int = 0,
    ) -> FrameGrid:
        kind, survey = plan.alignment.kind, self._survey
        if damping is None:  # where routes part S has cliffs, but a limiter that shifts slows the recursion
            damping = Damping.LIGHT if kind == Kind.FOLLOWING or self._is_targeted else Damping.LIMITED
        frame = plan.frame(counts if is_pilot or self._settings.mesh_size is None else self._chosen_counts(plan))
        times = plan_times(plan, survey, is_pilot, fewest, None if is_pilot else self._settings.steps)
        if layout or not is_pilot:
            frame = knotted(frame, times, survey.instants)
        return FrameGrid(frame, times, fineness, is_pilot, layout, kind=kind, damping=damping)

    def _kind_for_routes(self, share: float = SPREAD_SHARE) -> int | None:
        """None if a frame over them all needs more than that share of max_unknowns."""
        still, spread = (self._plan_over_routes(kind).counts.prod() for kind in (Kind.STILL, Kind.SPREAD))
        # With no target only S must be resolved, and nodes that move across its cliffs would overshoot.
        if still < STILL_NODES[self._dim] * (1 if self._is_targeted or self._dim != 2 else UNTARGETED):
            return Kind.STILL
        return Kind.SPREAD if spread < share * self._most else None

    def _plan_over_routes(self, kind: int, flown: Swarm | None = None) -> Plan:
        """From particles: those flown along the routes, and any flown under the last policy."""
        swarm = self._survey.routing.swarm
        swarm = swarm.at(self._survey.guess.path.times) if flown is None else flown.joined(swarm)
        return self._plan(swarm_envelopes(swarm, self._alignment_of(kind)), kind)

    def _alignment_of(self, kind: int) -> Alignment:
        return self._survey.alignment.of(kind, self._turning if kind == Kind.SPREAD else None)

    @cached_property
    def _turning(self) -> Turning | None:
        """A fourth state does not turn, so that ParaView's view of the other three is a plain sum."""
        survey, alignment = self._survey, self._survey.alignment
        states = [k for k in alignment.order[:3] if alignment.followed[k]]
        swarm = survey.routing.swarm
        is_held = any(t < swarm.times[-1] for t, _ in alignment.marginals)  # it would have to be upright then too
        return turning_of(swarm.times, swarm.x, states) if len(states) > 1 and not is_held else None

    @property
    def _may_loosen(self) -> bool:
        return not self._is_targeted and bool(self._survey.routing.tubes)

    def _loose_plan(self, flown: Swarm | None = None) -> Plan:
        guess, swarm = self._survey.guess, self._survey.routing.main_swarm
        swarm = (swarm if flown is None else flown.joined(swarm)).at(guess.path.times)
        return self._plan(loose_envelopes(swarm, guess, self._survey.alignment), Kind.FOLLOWING)

    def _plan(self, envelopes: list[Envelope], kind: int) -> Plan:
        alignment = self._alignment_of(kind)
        if kind != Kind.FOLLOWING:  # a coarse grid may have misjudged a route
            add_extents(envelopes, self._survey.routing.swarm, alignment)
        stops = self._survey.arrivals(np.array([envelope.t for envelope in envelopes]))[:-1]
        return Plan(alignment, envelopes, add_ends(envelopes, self._survey, alignment), stops)

    def _chosen_counts(self, plan: Plan) -> Floats:
        """Cells of the user's size on average, when the frame is at its widest."""
        widths = plan.widths.max(0)
        counts: Floats = np.maximum(np.ceil(widths / self._sizes) + 1, FEWEST)
        if counts.prod() > MAX_NODES:
            raise InputError(f"solver.mesh_size: would make {counts.prod():.3g} nodes, past the limit of {MAX_NODES:,}")
        return counts


def _split(grid: FrameGrid, ratio: float) -> FrameGrid:
    frame = with_counts(grid.frame, np.round(ratio * grid.frame.counts).astype(int))
    return dataclasses.replace(grid, frame=frame, fineness=ratio * grid.fineness, is_split=True)


def _within(counts: Floats, most: float) -> Floats:
    counts = np.maximum(counts, FEWEST)
    return np.maximum(counts * min(most / counts.prod(), 1) ** (1 / len(counts)), FEWEST)
