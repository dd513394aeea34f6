"""Choosing each frame and its time steps from the path found on the last."""

import dataclasses
import itertools
import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.frames.answer import FrameAnswer
from fem_memhorn.frames.first_outlines import add_ends, guessed_outlines
from fem_memhorn.frames.outline import Outline
from fem_memhorn.frames.placement import deviations, lay_frame, plan_axis, with_counts
from fem_memhorn.frames.survey import Survey
from fem_memhorn.geometry.frame import FrameGrid
from fem_memhorn.model.checks import MAX_NODES, MAX_STEPS
from fem_memhorn.model.settings import Settings

# By the number of states.
PILOT = {1: 3.0, 2: 2.2, 3: 1.7, 4: 1.4}
FIRST = {1: 4.0, 2: 3.0, 3: 2.2, 4: 1.8}
RATIO = {1: 1.5, 2: 1.35, 3: 1.25, 4: 1.2}
UNKNOWNS = {1: 4000, 2: 150_000, 3: 300_000, 4: 400_000}  # the default max_unknowns
FEWEST = 11  # nodes along an axis
MOST_GROWTH = 1.8  # along an axis, from one grid to the next
LEAST_RATIO = 1.08  # a smaller gain in nodes says nothing about the error
RIPPLES = 1e-3  # of negative mass, the sign of a poor grading
MORE_STEPS = 1.6  # a new layout starts with this many times fewer steps, which are then added to measure their error
DRAFT = 0.35  # of the nodes wanted along an axis
LAST_STEP = 0.4  # of the one before, in the grading


class Planner:
    """Used on rank 0 alone."""

    def __init__(self, settings: Settings, survey: Survey, seen: list[int]) -> None:
        self._settings, self._survey, self._seen = settings, survey, sorted(seen)
        self._layout, self._space = survey.layout, survey.space
        self._dim = len(survey.layout.order)
        self._sizes = np.array(settings.mesh_size)
        if self._sizes.shape not in ((), (self._dim,)):
            raise InputError(f"solver.mesh_size: expected one size or {self._dim}, got {self._sizes.size}")

    def pilot(self) -> FrameGrid:
        outlines, shear = guessed_outlines(self._survey, self._seen)
        is_final = self._settings.plain
        grid = self._grid(outlines, shear, (FIRST if is_final else PILOT)[self._dim], None, pilot=not is_final)
        assert grid is not None
        return grid

    def may_split(self, last: FrameGrid, answer: FrameAnswer) -> bool:
        """More nodes on the same frame give the cleanest estimate. If once is not enough, the grading is at fault."""
        is_rough = last.pilot or last.draft or not self._survey.traits.smooth or answer.negative_mass > RIPPLES
        return not (is_rough or last.is_split or self._settings.mesh_size is not None)

    def split(self, last: FrameGrid) -> FrameGrid | None:
        room = (self._settings.max_unknowns or UNKNOWNS[self._dim]) / last.frame.counts.prod()
        ratio = min(RATIO[self._dim], room ** (1 / self._dim))
        if ratio < LEAST_RATIO:
            return None
        frame = with_counts(last.frame, np.round(ratio * last.frame.counts).astype(int))
        return dataclasses.replace(last, frame=frame, fineness=ratio * last.fineness, is_split=True)

    def finer(self, outlines: list[Outline], last: FrameGrid, is_sound: bool) -> FrameGrid | None:
        """The next grid, or None if the settings allow none that is worth solving on."""
        shear, fineness = add_ends(outlines, self._survey, self._seen), last.fineness
        if is_sound:
            fineness = max(FIRST[self._dim], fineness * (1 if last.draft or last.pilot else RATIO[self._dim]))
        return self._grid(outlines, shear, fineness, last, pilot=last.pilot and not is_sound, must_grow=is_sound)

    def _grid(
        self,
        outlines: list[Outline],
        shear: Floats,
        fineness: float,
        last: FrameGrid | None,
        pilot: bool,
        must_grow: bool = False,
    ) -> FrameGrid | None:
        plans = [plan_axis(outlines, k, self._layout) for k in range(self._dim)]
        wanted = np.maximum([fineness * plan.count for plan in plans], FEWEST)
        counts, most = wanted, float(self._settings.max_unknowns or UNKNOWNS[self._dim])
        is_step = last is not None and must_grow and not (last.pilot or last.draft)
        if last is None:
            most = max(most / 12, min(most, 2000))
        else:
            least = last.frame.counts * (1 + 0.7 * (RATIO[self._dim] - 1)) if is_step else 0
            growth = RATIO[self._dim] ** 1.5 if is_step else MOST_GROWTH
            counts = np.clip(counts, least, growth * last.frame.counts)
        is_draft = not is_step and bool((counts < DRAFT * FIRST[self._dim] / fineness * wanted).any())
        if (excess := counts.prod() / most) > 1:
            counts, is_draft = np.maximum(counts / excess ** (1 / self._dim), FEWEST), False
        if self._settings.mesh_size is not None and not pilot:
            counts, is_draft = self._chosen_counts(outlines, shear, [plan.ends for plan in plans]), False
        if is_step and last is not None and counts.prod() < LEAST_RATIO**self._dim * last.frame.counts.prod():
            return None
        nodes = [plan.nodes(round(count)) for plan, count in zip(plans, counts, strict=True)]
        times = self._times(outlines, last, pilot)
        frame, layout = lay_frame(outlines, shear, nodes, self._layout), 0 if last is None else last.layout + 1
        return FrameGrid(frame, times, fineness, pilot, is_draft and not pilot, layout)

    def _chosen_counts(self, outlines: list[Outline], shear: Floats, ends: list[Floats]) -> Floats:
        """Cells of the user's size on average, when the frame is at its widest."""
        scales = [deviations(outline.covariance, matrix) for outline, matrix in zip(outlines, shear, strict=True)]
        widths = (np.diff(ends)[..., 0].T * np.where(self._layout.followed, scales, 1)).max(0)
        counts: Floats = np.maximum(np.ceil(widths / self._sizes) + 1, FEWEST)
        if counts.prod() > MAX_NODES:
            raise InputError(f"solver.mesh_size: would make {counts.prod():.3g} nodes, past the limit of {MAX_NODES:,}")
        return counts

    def _times(self, outlines: list[Outline], last: FrameGrid | None, pilot: bool) -> Floats:
        """Graded like a cosine toward both ends, and by how fast the frame, and the density in it, change."""
        times = np.array([outline.t for outline in outlines])
        shares = (times - times[0]) / np.ptp(times)
        changes = [0.0]
        for early, late in itertools.pairwise(outlines):
            stretches = np.linalg.eigvals(np.linalg.solve(early.covariance, late.covariance)).real
            changes.append(abs(np.log(stretches)).max() + 3 * late.change)
        angles = np.linspace(0, np.pi, 2001)
        fine = (1 - np.cos(angles)) / 2
        turns = self._survey.turning * np.ptp(times)
        taken = (3 + turns) * fine + 1.6 * angles + PchipInterpolator(shares, np.cumsum(changes))(fine)
        steps = min(math.ceil(taken[-1]), MAX_STEPS)
        if last is not None and not last.pilot:
            steps = max(steps, math.floor((len(last.times) - 1) / MORE_STEPS))
        if self._settings.steps is not None and not pilot:
            steps = self._settings.steps
        # The last step is first order, so it is made short.
        places = np.r_[np.arange(steps) / (steps - 1 + LAST_STEP), 1] * taken[-1]
        found: Floats = times[0] + np.ptp(times) * np.interp(places, taken, fine)
        found[-1] = times[-1]
        return found
