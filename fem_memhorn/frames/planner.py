"""Choosing each frame and its time steps from the path found on the last."""

import dataclasses
import math
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.features.steps import planned_times, steps_toward_an_edge
from fem_memhorn.frames.answer import FrameAnswer
from fem_memhorn.frames.first_outlines import add_ends, guessed_outlines
from fem_memhorn.frames.layout import Layout
from fem_memhorn.frames.loose import loose_outlines
from fem_memhorn.frames.motion import Motion
from fem_memhorn.frames.outline import Outline
from fem_memhorn.frames.placement import Plan, plan_axes, with_counts
from fem_memhorn.frames.smoothing import changes
from fem_memhorn.frames.survey import Survey
from fem_memhorn.frames.swarm import Swarm, add_extents, swarm_outlines
from fem_memhorn.frames.turning import Turning, turning_of
from fem_memhorn.geometry.frame import Damping, Frame, FrameGrid, Kind
from fem_memhorn.geometry.pieces import step_count
from fem_memhorn.model.checks import MAX_NODES, MAX_STEPS
from fem_memhorn.model.settings import Settings

# By the number of states.
PILOT = {1: 3.0, 2: 2.2, 3: 1.9, 4: 1.8}
FIRST = {1: 4.0, 2: 3.0, 3: 2.4, 4: 2.3}
RATIO = {1: 1.5, 2: 1.35, 3: 1.25, 4: 1.2}
STEPS = {1: 1.5, 2: 1.25, 3: 1.0, 4: 1.0}  # against a pilot's
UNKNOWNS = {1: 4000, 2: 150_000, 3: 300_000, 4: 400_000}  # the default max_unknowns
STILL_NODES = {1: 150, 2: 1500, 3: 3000, 4: 0}  # at fineness 1; a still frame that needs no more is the best buy
UNTARGETED = 25  # times as many, with two states and no target
SPREAD_SHARE = 0.2  # of max_unknowns, at fineness 1; a frame that needs more could not be refined
DEAR_PILOT = 250_000  # unknowns times steps: a pilot that costs more counts as the first grid, unless it proves unsound
SAFE_GROWTH = 2.5  # of the unknowns, on a frame over several routes, whose needs are spread wide
LOST_GROWTH = 1.5  # of the unknowns, after a grid that did not hold the density
# Steps' worth, by whether there is a target. S alone needs fewer than a narrow density that crosses the nodes.
MOST_CHANGE = {False: 80, True: 250}
FEWEST = 11  # nodes along an axis
MOST_GROWTH = 1.8  # along an axis, from one grid to the next
LEAST_RATIO = 1.08  # a smaller gain in nodes says nothing about the error
RIPPLES = 1e-3  # of negative mass, the sign of a poor grading
MISLAID = 0.05  # likewise, of a first frame whose routes told little about where the mass would go
MORE_STEPS = 1.6  # a new layout starts with this many times fewer steps, which are then added to measure their error
EDGE_TIME = 3e-4  # of the horizon
SETTLING_STEPS = 2.0  # for each factor of e in the time left, while a steep terminal cost is being smoothed
KNOTS = 0.7  # of the steps. With as many knots as steps, the error in time would follow the spline's wiggles
LAST_STEP = 0.4  # of the one before, in the grading


class Planner:
    """Used on rank 0 alone."""

    def __init__(self, settings: Settings, survey: Survey, seen: list[int]) -> None:
        self._settings, self._survey, self._seen = settings, survey, sorted(seen)
        self._layout = survey.layout
        self._dim = len(survey.layout.order)
        self._most = settings.max_unknowns or UNKNOWNS[self._dim]
        self._sizes = np.array(settings.mesh_size)
        if self._sizes.shape not in ((), (self._dim,)):
            raise InputError(f"solver.mesh_size: expected one size or {self._dim}, got {self._sizes.size}")

    def pilot(self, kind: int | None = None, is_loose: bool = False) -> FrameGrid:
        """Along the Gaussian answer if it covers all the routes, and otherwise over them all."""
        kind = self.first_kind() if kind is None else kind
        layout, survey = self._layout_of(kind), self._survey
        is_loose = kind == Kind.FOLLOWING and self._may_loosen and (is_loose or not survey.is_gaussian)
        if is_loose:
            plan = self._loose_plan()
            counts = _within(PILOT[self._dim] * plan.counts / RATIO[self._dim], self._most / 12)
            return FrameGrid(
                plan.frame(counts), self._times(plan, 0, True), PILOT[self._dim], True, damping=Damping.LIMITED
            )
        if kind == Kind.FOLLOWING:
            outlines, shear = guessed_outlines(survey, self._seen)
            plan = Plan(layout, outlines, shear, plan_axes(outlines, layout))
        else:
            plan = self._plan_over_routes(kind)
        pilot = not self._settings.plain  # the paper's form has none
        # A coarse pilot would hardly see a cost's edges, and the next grid could not gather its nodes there.
        fineness = (PILOT if pilot and not survey.edges else FIRST)[self._dim]
        # The first grid leaves room for later ones.
        counts = _within(fineness * plan.counts, max(self._most / 12, min(self._most, 2000)))
        if self._settings.mesh_size is not None and not pilot:
            counts = self._chosen_counts(plan)
        times = self._times(plan, 0, pilot)
        is_free = self._settings.mesh_size is None and self._settings.steps is None
        is_free &= not self._seen  # a target is met far sooner on a frame that is laid from a solved path
        if is_free and counts.prod() * len(times) > DEAR_PILOT and not survey.has_edges:
            if kind == Kind.FOLLOWING:  # for one hump S′ is nearly a polynomial
                counts, fineness = _within(counts / RATIO[self._dim], self._most), fineness / RATIO[self._dim]
            return FrameGrid(
                self._knotted(plan.frame(counts), times), times, fineness, False, kind=kind, damping=self._damping(kind)
            )
        return FrameGrid(plan.frame(counts), times, fineness, pilot, kind=kind, damping=self._damping(kind))

    def first_kind(self) -> int:
        """Routes that no affordable frame can hold are left to the challenge, which prices them."""
        return Kind.FOLLOWING if self._survey.is_gaussian else self._kind_for_routes() or Kind.FOLLOWING

    def first(self, outlines: list[Outline]) -> FrameGrid:
        """The first real grid, along an earlier result's path."""
        if self._layout_of(kind := self.first_kind()).turning is not None:  # that path was measured on upright axes
            return self.pilot()
        plan = self._plan(outlines, kind)
        counts = _within(FIRST[self._dim] * plan.counts, self._most / 3)
        if self._settings.mesh_size is not None:
            counts = self._chosen_counts(plan)
        times = self._times(plan, 0, pilot=False)
        return FrameGrid(
            self._knotted(plan.frame(counts), times),
            times,
            FIRST[self._dim],
            False,
            kind=kind,
            damping=self._damping(kind),
        )

    def safer(self, last: FrameGrid) -> FrameGrid | None:
        """A frame of the next kind, or else the same with more damping. It owes nothing to the solve on the last."""
        kind: int | None = None
        if last.kind != Kind.STILL and last.damping != Damping.MONOTONE and self._survey.routing.tubes:
            kind = Kind.STILL if last.kind == Kind.SPREAD else self._kind_for_routes(share=1)
        if kind is not None:
            return dataclasses.replace(self.pilot(kind), layout=last.layout + 1)
        if last.damping == Damping.MONOTONE:
            return None
        if last.kind == Kind.FOLLOWING and last.damping == Damping.LIGHT and self._may_loosen:
            return dataclasses.replace(self.pilot(last.kind, is_loose=True), layout=last.layout + 1)
        return dataclasses.replace(last, damping=last.damping + 1, layout=last.layout + 1, is_split=False)

    def wider(self, last: FrameGrid) -> FrameGrid | None:
        """A frame that also holds the routes that the challenge found, if one can be afforded."""
        self._survey.routing.hold_rivals()
        vars(self).pop("_turning", None)
        kind = self._kind_for_routes()
        return None if kind is None else dataclasses.replace(self.pilot(max(kind, last.kind)), layout=last.layout + 1)

    def may_split(self, last: FrameGrid, answer: FrameAnswer) -> bool:
        """More nodes on the same frame give the cleanest estimate. If once is not enough, the grading is at fault."""
        if last.pilot or self._settings.mesh_size is not None:
            return False
        has_ripples = answer.negative_mass > RIPPLES
        if last.kind == Kind.FOLLOWING and not self._seen and has_ripples:
            return True  # such a density is nothing to lay a frame by, and S may be right all the same
        if last.kind == Kind.FOLLOWING:
            return not (self._survey.has_edges or has_ripples or last.is_split)
        if answer.negative_mass > MISLAID and not last.is_split and last.fineness < FIRST[self._dim]:
            return False
        return has_ripples or not self._survey.has_edges  # particles would lay the same frame again

    def split(self, last: FrameGrid) -> FrameGrid | None:
        room = self._most / last.frame.counts.prod()
        ratio = min(RATIO[self._dim], room ** (1 / self._dim))
        if ratio < LEAST_RATIO:
            return None
        frame = with_counts(last.frame, np.round(ratio * last.frame.counts).astype(int))
        return dataclasses.replace(last, frame=frame, fineness=ratio * last.fineness, is_split=True)

    def finer(self, answer: FrameAnswer, is_sound: bool) -> FrameGrid | None:
        """A frame laid anew, or None if the settings allow none that is worth solving on."""
        last, dim = answer.grid, self._dim
        kind, damping = last.kind, last.damping
        if damping == Damping.MONOTONE and last.pilot and is_sound:  # it has served to find the path
            damping = Damping.LIMITED
        if kind == Kind.FOLLOWING and damping != Damping.LIGHT and self._may_loosen:
            plan = self._loose_plan(answer.swarm())
        elif kind == Kind.FOLLOWING or (is_sound and answer.negative_mass < RIPPLES):
            plan = self._plan(answer.outlines(), kind)
        else:
            plan = self._plan_over_routes(kind, answer.swarm())
        is_step, pilot = is_sound and not last.pilot, last.pilot and not is_sound
        fineness = last.fineness * RATIO[dim] if is_step else last.fineness if pilot else max(last.fineness, FIRST[dim])
        # Ripples and kinks ask for ever more nodes, so each grid may only be so much finer than the last.
        least, most = (RATIO[dim] ** 0.7, RATIO[dim] ** 1.5) if is_step else (0, MOST_GROWTH)
        counts = np.clip(fineness * plan.counts, least * last.frame.counts, most * last.frame.counts)
        growth = LOST_GROWTH if not is_sound else math.inf if kind == Kind.FOLLOWING else SAFE_GROWTH
        counts = _within(counts, min(self._most, growth * last.frame.counts.prod()))
        if self._settings.mesh_size is not None and not pilot:
            counts = self._chosen_counts(plan)
        if is_step and (self._settings.mesh_size or counts.prod() < LEAST_RATIO**dim * last.frame.counts.prod()):
            return None
        frame = plan.frame(counts)
        if is_step and plan.layout.pinned.all():  # nothing moves, so the error in time stays as it was measured
            return dataclasses.replace(last, frame=frame, fineness=fineness, is_split=False)
        steps = 0 if last.pilot else math.floor(step_count(last.times) / MORE_STEPS)
        times = self._times(plan, steps, pilot)
        return FrameGrid(
            self._knotted(frame, times), times, fineness, pilot, last.layout + 1, kind=kind, damping=damping
        )

    def _damping(self, kind: int) -> int:
        """Where routes part, S has cliffs. But a limiter that shifts from epoch to epoch slows the recursion."""
        return Damping.LIGHT if kind == Kind.FOLLOWING or self._seen else Damping.LIMITED

    def _kind_for_routes(self, share: float = SPREAD_SHARE) -> int | None:
        """None if a frame over them all needs more than that share of max_unknowns."""
        still, spread = (self._plan_over_routes(kind).counts.prod() for kind in (Kind.STILL, Kind.SPREAD))
        # With no target only S must be resolved, and nodes that move across its cliffs would overshoot.
        if still < STILL_NODES[self._dim] * (1 if self._seen or self._dim != 2 else UNTARGETED):
            return Kind.STILL
        return Kind.SPREAD if spread < share * self._most else None

    def _plan_over_routes(self, kind: int, flown: Swarm | None = None) -> Plan:
        """From particles: those flown along the routes, and any flown under the last policy."""
        swarm = self._survey.routing.swarm
        swarm = swarm.at(self._survey.guess.path.times) if flown is None else flown.joined(swarm)
        return self._plan(swarm_outlines(swarm, self._layout_of(kind)), kind)

    def _layout_of(self, kind: int) -> Layout:
        return self._layout.of(kind, self._turning if kind == Kind.SPREAD else None)

    @cached_property
    def _turning(self) -> Turning | None:
        """A fourth state does not turn, so that ParaView's view of the other three is a plain sum."""
        survey, states = self._survey, [k for k in self._layout.order[:3] if self._layout.followed[k]]
        swarm = survey.routing.swarm
        return turning_of(swarm.times, swarm.x, states) if len(states) > 1 else None

    @property
    def _may_loosen(self) -> bool:
        return not self._seen and bool(self._survey.routing.tubes)

    def _loose_plan(self, flown: Swarm | None = None) -> Plan:
        guess, swarm = self._survey.guess, self._survey.routing.main_swarm
        swarm = (swarm if flown is None else flown.joined(swarm)).at(guess.path.times)
        return self._plan(loose_outlines(swarm, guess, self._layout), Kind.FOLLOWING)

    def _plan(self, outlines: list[Outline], kind: int) -> Plan:
        layout = self._layout_of(kind)
        if kind != Kind.FOLLOWING:  # a coarse grid may have misjudged a route
            add_extents(outlines, self._survey.routing.swarm, layout)
        shear = add_ends(outlines, self._survey, layout, self._seen)
        return Plan(layout, outlines, shear, plan_axes(outlines, layout))

    def _knotted(self, frame: Frame, times: Floats) -> Frame:
        """A pulse bends the path sharply. With a knot at each of the times, the motion is smooth within each step."""
        if self._survey.instants:
            motion = Motion(frame)
            return dataclasses.replace(frame, times=times, rows=np.array([motion.row(t) for t in times]))
        kept = np.unique(np.linspace(0, len(frame.times) - 1, max(round(KNOTS * len(times)), 4)).round().astype(int))
        return dataclasses.replace(frame, times=frame.times[kept], rows=frame.rows[kept])

    def _chosen_counts(self, plan: Plan) -> Floats:
        """Cells of the user's size on average, when the frame is at its widest."""
        widths = plan.widths.max(0)
        counts: Floats = np.maximum(np.ceil(widths / self._sizes) + 1, FEWEST)
        if counts.prod() > MAX_NODES:
            raise InputError(f"solver.mesh_size: would make {counts.prod():.3g} nodes, past the limit of {MAX_NODES:,}")
        return counts

    def _times(self, plan: Plan, fewest: int, pilot: bool) -> Floats:
        """Graded like a cosine toward both ends, and by how fast the frame, and the density in it, change."""
        times, changed = np.array([outline.t for outline in plan.outlines]), changes(plan.outlines)
        if plan.layout.kind != Kind.FOLLOWING:
            changed *= min(MOST_CHANGE[bool(self._seen)] / changed[-1], 1)
        shares = (times - times[0]) / np.ptp(times)
        angles = np.linspace(0, np.pi, 2001)
        if "terminal_cost" in self._survey.edges:
            angles = np.union1d(angles, np.pi - np.geomspace(1e-4, 0.01, 30))
        fine = (1 - np.cos(angles)) / 2
        turns = self._survey.turning * np.ptp(times)
        taken = (3 + turns) * fine + 1.6 * angles + PchipInterpolator(shares, changed)(fine)
        # Next to an end with edges the density changes on every time scale, down to a cell's.
        survey = self._survey
        for cloud, wait, sign in ((survey.initial, fine, 0.4), (survey.target, 1 - fine, -1.2)):
            if cloud is not None and cloud.has_edges:
                taken += sign * np.log((wait + EDGE_TIME) / (wait[0] + EDGE_TIME))
        settling = max(survey.settling / np.ptp(times), EDGE_TIME)
        taken += SETTLING_STEPS * (np.log1p(1 / settling) - np.log1p((1 - fine) / settling))
        if "terminal_cost" in survey.edges:
            taken += steps_toward_an_edge(fine, self._dim)

        def graded(steps: int) -> Floats:
            # The last step is first order, so it is made short.
            places = np.r_[np.arange(steps) / (steps - 1 + LAST_STEP), 1] * taken[-1]
            found: Floats = times[0] + np.ptp(times) * np.interp(places, taken, fine)
            found[-1] = times[-1]
            return found

        usual = math.ceil(taken[-1] * (1 if pilot else STEPS[self._dim]))
        given = None if pilot else self._settings.steps
        return planned_times(graded, self._survey.instants, usual, given or fewest, given or MAX_STEPS)


def coarser(grid: FrameGrid) -> FrameGrid:
    counts = np.round(grid.frame.counts / RATIO[len(grid.frame.counts)]).astype(int)
    return dataclasses.replace(grid, frame=with_counts(grid.frame, counts))


def _within(counts: Floats, most: float) -> Floats:
    counts = np.maximum(counts, FEWEST)
    return np.maximum(counts * min(most / counts.prod(), 1) ** (1 / len(counts)), FEWEST)
