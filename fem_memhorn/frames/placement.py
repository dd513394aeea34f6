"""Laying a frame along a path's outlines."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.frames.layout import Layout
from fem_memhorn.frames.outline import Outline, Profile, extent
from fem_memhorn.frames.smoothing import Smoother
from fem_memhorn.geometry.frame import Frame, Kind, Quadratic
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.geometry.spacing import middles

SAMPLES = 801
SLIGHT_SHEAR = 0.15  # a correlation too slight to repay the mixed derivatives that removing it can bring
MARGIN = 0.03  # of the width, on each open side, so that an edge of the density is not an end of the lattice
STILL_MARGIN = 0.06  # likewise on a still frame, whose sparse tails cost little
NEAR_WALL = 0.05  # of the width: a still frame that ends this near a wall goes on to it
STILL_NEED = 0.75  # of the most that a place ever needs, since most places need that only in passing
BACKGROUND = 0.3  # of the mean density of nodes, kept everywhere
GROWTH = 0.2  # of the spacing, from one cell to the next


def shears(outlines: list[Outline], layout: Layout) -> Floats:
    """Unit triangular matrices that take out each free state's regression on the free states before it.

    A turning frame's are rotated as well. All keep volumes.
    """
    free = [k for k in layout.order if layout.followed[k]]
    covariances = np.array([outline.covariance for outline in outlines])
    found = np.tile(np.eye(len(layout.order)), (len(covariances), 1, 1))
    if len(free) > 1:
        block = np.ix_(range(len(covariances)), free, free)
        factors = np.linalg.cholesky(covariances[block])
        diagonals = factors.diagonal(0, 1, 2)
        matters = abs(factors / diagonals[:, :, None]).max(0) > SLIGHT_SHEAR
        found[block] = matters * factors / diagonals[:, None]
        if (turning := layout.turning) is not None:  # its states come first
            count = len(turning.states)
            sizes = diagonals[:, :count].prod(1)[:, None, None] ** (1 / count)
            rotations = turning.at(np.array([outline.t for outline in outlines]))
            found[np.ix_(range(len(found)), free, turning.states)] = factors[..., :count] @ rotations / sizes
    return found


@dataclass
class AxisPlan:
    """At each time: the axis's two ends, and the nodes that it needs per unit of the way from one to the other."""

    ends: Floats
    needs: Floats
    wraps: bool
    smoother: Smoother

    @property
    def count(self) -> float:
        """At fineness 1."""
        return float(self.needs.mean(1).max())

    def nodes(self, count: int) -> Floats:
        cells = count if self.wraps else count - 1
        shares = np.array([_graded(need, cells, self.wraps) for need in self.needs])
        places = self.ends[:, :1] + np.diff(self.ends) * self.smoother.mean(shares)
        return places[:, :count]


def plan_axes(outlines: list[Outline], layout: Layout) -> list[AxisPlan]:
    smoother = Smoother(outlines)
    return [_plan_axis(outlines, k, layout, smoother) for k in range(len(layout.order))]


def _plan_axis(outlines: list[Outline], k: int, layout: Layout, smoother: Smoother) -> AxisPlan:
    space, profiles = layout.space, [outline.profiles[k] for outline in outlines]
    ends = np.array([extent(group) for group in profiles])
    reached = np.array([ends.min(), ends.max()])
    ends = np.where(np.isfinite([space.low[k], space.high[k]]), [space.low[k], space.high[k]], ends)
    is_open = np.isinf([space.low[k], space.high[k]])
    outward = np.array([-1, 1])
    ends = outward * smoother.above(outward * ends) + MARGIN * np.diff(ends) * outward * is_open
    ends = np.where(is_open, ends, [space.low[k], space.high[k]])
    if layout.pinned[k]:
        ends[:] = ends.min(), ends.max()
    if layout.kind == Kind.STILL and not space.periodic[k]:  # a far wall is left out, with the corners beside it
        ends[:], walls = reached + STILL_MARGIN * np.ptp(reached) * outward, np.array([space.low[k], space.high[k]])
        ends[:] = np.where(outward * (walls - ends[0]) < NEAR_WALL * np.ptp(reached), walls, ends[0])
    needs = np.array(
        [_need(group, low, high, space.periods[k]) for group, (low, high) in zip(profiles, ends, strict=True)]
    )
    if layout.followed[k]:  # the frame follows the density, so neighbouring times have like needs
        needs = smoother.faded(needs)
    if layout.pinned[k]:
        needs[:] = needs.max(0) * (STILL_NEED if layout.kind == Kind.STILL else 1)
    needs = np.maximum(needs, BACKGROUND * needs.mean(1, keepdims=True))
    return AxisPlan(ends, needs, bool(space.periodic[k]), smoother)


@dataclass
class Plan:
    """All of a frame but its numbers of nodes."""

    layout: Layout
    outlines: list[Outline]
    shear: Floats
    axes: list[AxisPlan]

    @property
    def counts(self) -> Floats:
        """At fineness 1."""
        return np.array([axis.count for axis in self.axes])

    @property
    def widths(self) -> Floats:
        """At each time, in the states' own units."""
        widths: Floats = np.diff([axis.ends for axis in self.axes])[..., 0].T * self._scales()
        return widths

    def frame(self, counts: Floats) -> Frame:
        nodes = [axis.nodes(round(count)) for axis, count in zip(self.axes, counts, strict=True)]
        layout, layers, references = self.layout, [], []
        for j, (outline, matrix, scales) in enumerate(zip(self.outlines, self.shear, self._scales(), strict=True)):
            centre = np.where(layout.followed, outline.mean, layout.origin)
            origins = np.where(layout.followed, 0, centre)
            axes = [scale * places[j] - origin for scale, places, origin in zip(scales, nodes, origins, strict=True)]
            layers.append(Layer(centre, matrix, axes, layout.space.periods))
            fit = outline.fit if layout.kind == Kind.FOLLOWING else Quadratic(0.0, 0 * centre, 0 * matrix)
            references.append(Quadratic(fit.level, matrix.T @ fit.slope, matrix.T @ fit.curvature @ matrix))
        return Frame.of(np.array([outline.t for outline in self.outlines]), layers, references)

    def _scales(self) -> Floats:
        pairs = zip(self.outlines, self.shear, strict=True)
        return np.where(self.layout.followed, [deviations(outline.covariance, matrix) for outline, matrix in pairs], 1)


def with_counts(frame: Frame, counts: Ints) -> Frame:
    """The same motion and grading, with other numbers of nodes."""
    layers = [frame.layer(row) for row in frame.rows]
    for k, (count, period) in enumerate(zip(counts, frame.periods, strict=True)):
        places = np.array(
            [np.r_[layer.axes[k], layer.axes[k][0] + period] if period else layer.axes[k] for layer in layers]
        )
        wanted = np.linspace(0, 1, count, endpoint=not period)
        for layer, axis in zip(
            layers, CubicSpline(np.linspace(0, 1, places.shape[1]), places, axis=1)(wanted), strict=True
        ):
            layer.axes[k] = axis
    return Frame.of(frame.times, layers, [frame.reference(row) for row in frame.rows])


def deviations(covariance: Floats, shear: Floats) -> Floats:
    unshear = np.linalg.inv(shear)
    return np.sqrt((unshear @ covariance @ unshear.T).diagonal())


def _need(profiles: list[Profile], low: float, high: float, period: float) -> Floats:
    """Means over equal parts of the axis, so that a need narrower than a part is not lost."""
    faces = np.linspace(low, high, SAMPLES + 1)
    found = np.zeros(SAMPLES)
    for profile in profiles:
        gathered = np.r_[0, np.cumsum(np.diff(profile.places) * middles(profile.need))]
        places = profile.places - period * np.floor((profile.places[0] - low) / (period or 1))
        for turn in (0, period) if period else (0,):
            found = np.maximum(found, SAMPLES * np.diff(np.interp(faces + turn, places, gathered)))
        if period and found[-1] == 0 and np.ptp(places) > period / 2:  # the cell that closes the ring
            found = np.maximum(found, (faces[1:] > places[-1]) * profile.need[-1] * period)
    return found


def _graded(need: Floats, cells: int, wraps: bool) -> Floats:
    """Shares of the way along the axis, with gaps that follow the need and change smoothly."""
    need = need + max(cells / max(need.mean(), 1e-300) / 6 - 1, 0) * need.mean()
    gaps = need.mean() / (cells * need)
    gaps = np.tile(gaps, 3) if wraps else gaps
    slope = GROWTH * np.arange(len(gaps)) / SAMPLES
    gaps = np.minimum.accumulate(gaps - slope) + slope
    gaps = np.minimum.accumulate((gaps + slope)[::-1])[::-1] - slope
    gathered = np.r_[0, np.cumsum(1 / (gaps[SAMPLES : 2 * SAMPLES] if wraps else gaps))]
    places = np.interp(np.linspace(0, gathered[-1], cells + 1), gathered, np.linspace(0, 1, SAMPLES + 1))
    widths = np.exp(gaussian_filter1d(np.log(np.diff(places)), 2.0, mode="wrap" if wraps else "reflect"))
    return np.r_[0, np.cumsum(widths)] / widths.sum()
