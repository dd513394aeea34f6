"""Choosing each frame and its time steps from the path found on the last."""

import dataclasses
import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.features.steps import planned_times, steps_toward_an_edge
from fem_memhorn.frames.answer import FrameAnswer
from fem_memhorn.frames.first_outlines import add_ends, guessed_outlines
from fem_memhorn.frames.motion import Motion
from fem_memhorn.frames.outline import Outline
from fem_memhorn.frames.placement import AxisPlan, deviations, lay_frame, plan_axes, with_counts
from fem_memhorn.frames.smoothing import changes
from fem_memhorn.frames.survey import Survey
from fem_memhorn.geometry.frame import Frame, FrameGrid
from fem_memhorn.geometry.pieces import step_count
from fem_memhorn.model.checks import MAX_NODES, MAX_STEPS
from fem_memhorn.model.settings import Settings

# By the number of states.
PILOT = {1: 3.0, 2: 2.2, 3: 1.9, 4: 1.8}
FIRST = {1: 4.0, 2: 3.0, 3: 2.4, 4: 2.3}
RATIO = {1: 1.5, 2: 1.35, 3: 1.25, 4: 1.2}
STEPS = {1: 1.5, 2: 1.25, 3: 1.0, 4: 1.0}  # against a pilot's
UNKNOWNS = {1: 4000, 2: 150_000, 3: 300_000, 4: 400_000}  # the default max_unknowns
FEWEST = 11  # nodes along an axis
MOST_GROWTH = 1.8  # along an axis, from one grid to the next
LEAST_RATIO = 1.08  # a smaller gain in nodes says nothing about the error
RIPPLES = 1e-3  # of negative mass, the sign of a poor grading
MORE_STEPS = 1.6  # a new layout starts with this many times fewer steps, which are then added to measure their error
EDGE_TIME = 3e-4  # of the horizon
KNOTS = 0.7  # of the steps. With as many knots as steps, the error in time would follow the spline's wiggles
LAST_STEP = 0.4  # of the one before, in the grading


class Planner:
    """Used on rank 0 alone."""

    def __init__(self, settings: Settings, survey: Survey, seen: list[int]) -> None:
        self._settings, self._survey, self._seen = settings, survey, sorted(seen)
        self._layout, self._space = survey.layout, survey.space
        self._dim = len(survey.layout.order)
        self._most = settings.max_unknowns or UNKNOWNS[self._dim]
        self._sizes = np.array(settings.mesh_size)
        if self._sizes.shape not in ((), (self._dim,)):
            raise InputError(f"solver.mesh_size: expected one size or {self._dim}, got {self._sizes.size}")

    def pilot(self) -> FrameGrid:
        outlines, shear = guessed_outlines(self._survey, self._seen)
        plans = plan_axes(outlines, self._layout)
        pilot = not self._settings.plain  # the paper's form has none
        # A coarse pilot would hardly see a cost's edges, and the next grid could not gather its nodes there.
        fineness = (PILOT if pilot and not self._survey.edges else FIRST)[self._dim]
        # The first grid leaves room for later ones.
        counts = _within(
            np.array([fineness * plan.count for plan in plans]), max(self._most / 12, min(self._most, 2000))
        )
        if self._settings.mesh_size is not None and not pilot:
            counts = self._chosen_counts(outlines, shear, plans)
        return FrameGrid(self._frame(outlines, shear, plans, counts), self._times(outlines, 0, pilot), fineness, pilot)

    def first(self, outlines: list[Outline]) -> FrameGrid:
        """The first real grid, along an earlier result's path."""
        shear, plans = add_ends(outlines, self._survey, self._seen), plan_axes(outlines, self._layout)
        counts = _within(np.array([FIRST[self._dim] * plan.count for plan in plans]), self._most / 3)
        if self._settings.mesh_size is not None:
            counts = self._chosen_counts(outlines, shear, plans)
        frame, times = self._frame(outlines, shear, plans, counts), self._times(outlines, 0, pilot=False)
        return FrameGrid(self._knotted(frame, times), times, FIRST[self._dim], pilot=False)

    def may_split(self, last: FrameGrid, answer: FrameAnswer) -> bool:
        """More nodes on the same frame give the cleanest estimate. If once is not enough, the grading is at fault."""
        is_rough = last.pilot or self._survey.has_edges or answer.negative_mass > RIPPLES
        return not (is_rough or last.is_split or self._settings.mesh_size is not None)

    def split(self, last: FrameGrid) -> FrameGrid | None:
        room = self._most / last.frame.counts.prod()
        ratio = min(RATIO[self._dim], room ** (1 / self._dim))
        if ratio < LEAST_RATIO:
            return None
        frame = with_counts(last.frame, np.round(ratio * last.frame.counts).astype(int))
        return dataclasses.replace(last, frame=frame, fineness=ratio * last.fineness, is_split=True)

    def finer(self, outlines: list[Outline], last: FrameGrid, is_sound: bool) -> FrameGrid | None:
        """A frame laid anew, or None if the settings allow none that is worth solving on."""
        shear, dim = add_ends(outlines, self._survey, self._seen), self._dim
        plans = plan_axes(outlines, self._layout)
        is_step, pilot = is_sound and not last.pilot, last.pilot and not is_sound
        fineness = last.fineness * RATIO[dim] if is_step else last.fineness if pilot else max(last.fineness, FIRST[dim])
        # Ripples and kinks ask for ever more nodes, so each grid may only be so much finer than the last.
        least, most = (RATIO[dim] ** 0.7, RATIO[dim] ** 1.5) if is_step else (0, MOST_GROWTH)
        wanted = np.array([fineness * plan.count for plan in plans])
        counts = _within(np.clip(wanted, least * last.frame.counts, most * last.frame.counts), self._most)
        if self._settings.mesh_size is not None and not pilot:
            counts = self._chosen_counts(outlines, shear, plans)
        if is_step and (self._settings.mesh_size or counts.prod() < LEAST_RATIO**dim * last.frame.counts.prod()):
            return None
        frame = self._frame(outlines, shear, plans, counts)
        if is_step and self._layout.pinned.all():  # nothing moves, so the error in time stays as it was measured
            return dataclasses.replace(last, frame=frame, fineness=fineness)
        steps = 0 if last.pilot else math.floor(step_count(last.times) / MORE_STEPS)
        times = self._times(outlines, steps, pilot)
        return FrameGrid(self._knotted(frame, times), times, fineness, pilot, last.layout + 1)

    def _frame(self, outlines: list[Outline], shear: Floats, plans: list[AxisPlan], counts: Floats) -> Frame:
        nodes = [plan.nodes(round(count)) for plan, count in zip(plans, counts, strict=True)]
        return lay_frame(outlines, shear, nodes, self._layout)

    def _knotted(self, frame: Frame, times: Floats) -> Frame:
        """A pulse bends the path sharply. With a knot at each of the times, the motion is smooth within each step."""
        if not self._survey.instants:
            return _thinned(frame, round(KNOTS * len(times)))
        motion = Motion(frame)
        return dataclasses.replace(frame, times=times, rows=np.array([motion.row(t) for t in times]))

    def _chosen_counts(self, outlines: list[Outline], shear: Floats, plans: list[AxisPlan]) -> Floats:
        """Cells of the user's size on average, when the frame is at its widest."""
        scales = [deviations(outline.covariance, matrix) for outline, matrix in zip(outlines, shear, strict=True)]
        widths = (np.diff([plan.ends for plan in plans])[..., 0].T * np.where(self._layout.followed, scales, 1)).max(0)
        counts: Floats = np.maximum(np.ceil(widths / self._sizes) + 1, FEWEST)
        if counts.prod() > MAX_NODES:
            raise InputError(f"solver.mesh_size: would make {counts.prod():.3g} nodes, past the limit of {MAX_NODES:,}")
        return counts

    def _times(self, outlines: list[Outline], fewest: int, pilot: bool) -> Floats:
        """Graded like a cosine toward both ends, and by how fast the frame, and the density in it, change."""
        times = np.array([outline.t for outline in outlines])
        shares = (times - times[0]) / np.ptp(times)
        angles = np.linspace(0, np.pi, 2001)
        if "terminal_cost" in self._survey.edges:
            angles = np.union1d(angles, np.pi - np.geomspace(1e-4, 0.01, 30))
        fine = (1 - np.cos(angles)) / 2
        turns = self._survey.turning * np.ptp(times)
        taken = (3 + turns) * fine + 1.6 * angles + PchipInterpolator(shares, changes(outlines))(fine)
        # Next to an end with edges the density changes on every time scale, down to a cell's.
        survey = self._survey
        for cloud, wait, sign in ((survey.initial, fine, 0.4), (survey.target, 1 - fine, -1.2)):
            if cloud is not None and cloud.has_edges:
                taken += sign * np.log((wait + EDGE_TIME) / (wait[0] + EDGE_TIME))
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


def _within(counts: Floats, most: float) -> Floats:
    counts = np.maximum(counts, FEWEST)
    return np.maximum(counts * min(most / counts.prod(), 1) ** (1 / len(counts)), FEWEST)


def _thinned(frame: Frame, knots: int) -> Frame:
    kept = np.unique(np.linspace(0, len(frame.times) - 1, max(knots, 4)).round().astype(int))
    return dataclasses.replace(frame, times=frame.times[kept], rows=frame.rows[kept])
