"""Laying a frame along a path's envelopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.grid import Kind
from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.frame.planning.envelope import Envelope, Profile, extent
from fem_memhorn.frame.planning.smoothing import Smoother
from fem_memhorn.geometry import Lattice, Quadratic, middles, slowly_growing
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline

SAMPLES = 801
SLIGHT_SHEAR = 0.15  # a correlation too slight to repay the mixed derivatives that removing it can bring
MARGIN = 0.03  # of the width, on each open side, so that a jump of the density is not an end of the lattice
STILL_MARGIN = 0.06  # likewise on a still frame, whose sparse tails cost little
NEAR_WALL = 0.05  # of the width: a still frame that ends this near a wall goes on to it
STILL_NEED = 0.75  # of the most that a place ever needs, since most places need that only in passing
BACKGROUND = 0.3  # of the mean density of nodes, kept everywhere
GROWTH = 0.2  # of the spacing, from one cell to the next


def shears(envelopes: list[Envelope], alignment: Alignment) -> Floats:
    """Unit triangular matrices that take out each free state's regression on the free states before it.

    A turning frame's are rotated as well. All keep volumes.
    """
    free = [k for k in alignment.order if alignment.followed[k]]
    covariances = np.array([envelope.covariance for envelope in envelopes])
    found = np.tile(np.eye(len(alignment.order)), (len(covariances), 1, 1))
    if len(free) > 1:
        block = np.ix_(range(len(covariances)), free, free)
        factors = np.linalg.cholesky(covariances[block])
        diagonals = factors.diagonal(0, 1, 2)
        matters = abs(factors / diagonals[:, :, None]).max(0) > SLIGHT_SHEAR
        found[block] = matters * factors / diagonals[:, None]
        times = np.array([envelope.t for envelope in envelopes])
        found *= alignment.shear_shares(times)
        if (turning := alignment.turning) is not None:  # its states come first
            count = len(turning.states)
            sizes = diagonals[:, :count].prod(1)[:, None, None] ** (1 / count)
            rotations = turning.at(times)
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


def _plan_axis(envelopes: list[Envelope], k: int, alignment: Alignment, smoother: Smoother) -> AxisPlan:
    space, profiles = alignment.space, [envelope.profiles[k] for envelope in envelopes]
    ends = np.array([extent(group) for group in profiles])
    reached = np.array([ends.min(), ends.max()])
    ends = np.where(np.isfinite(space.box[k]), space.box[k], ends)
    is_open = np.isinf(space.box[k])
    outward = np.array([-1, 1])
    ends = outward * smoother.above(outward * ends) + MARGIN * np.diff(ends) * outward * is_open
    ends = np.where(is_open, ends, space.box[k])
    if alignment.kind == Kind.STILL and not space.periodic[k]:  # a far wall is left out, with the corners beside it
        ends[:], walls = reached + STILL_MARGIN * np.ptp(reached) * outward, space.box[k]
        ends[:] = np.where(outward * (walls - ends[0]) < NEAR_WALL * np.ptp(reached), walls, ends[0])
    needs = np.array([_need(group, both, space.periods[k]) for group, both in zip(profiles, ends, strict=True)])
    if alignment.followed[k]:  # the frame follows the density, so neighbouring times have like needs
        needs = smoother.faded(needs)
    if alignment.kind == Kind.STILL:
        needs[:] = STILL_NEED * needs.max(0)
    needs = np.maximum(needs, BACKGROUND * needs.mean(1, keepdims=True))
    return AxisPlan(ends, needs, bool(space.periodic[k]), smoother)


@dataclass
class Plan:
    """All of a frame but its numbers of nodes."""

    alignment: Alignment
    envelopes: list[Envelope]
    shear: Floats
    stops: list[int]  # the envelopes just before the waypoints

    @cached_property
    def axes(self) -> list[AxisPlan]:
        smoother = Smoother(self.envelopes)
        return [_plan_axis(self.envelopes, k, self.alignment, smoother) for k in range(len(self.alignment.order))]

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
        alignment, lattices, references = self.alignment, [], []
        for j, (envelope, matrix, scales) in enumerate(zip(self.envelopes, self.shear, self._scales(), strict=True)):
            centre = np.where(alignment.followed, envelope.mean, alignment.origin)
            origins = np.where(alignment.followed, 0, centre)
            axes = [scale * places[j] - origin for scale, places, origin in zip(scales, nodes, origins, strict=True)]
            lattices.append(Lattice(centre, matrix, axes, alignment.space.periods))
            fit = envelope.fit if alignment.kind == Kind.FOLLOWING else Quadratic(0.0, 0 * centre, 0 * matrix)
            references.append(Quadratic(fit.height, matrix.T @ fit.slope, matrix.T @ fit.curvature @ matrix))
        return Frame.of(np.array([envelope.t for envelope in self.envelopes]), lattices, references).joined(self.stops)

    def _scales(self) -> Floats:
        pairs = zip(self.envelopes, self.shear, strict=True)
        widths = [deviations(envelope.covariance, matrix) for envelope, matrix in pairs]
        return np.where(self.alignment.followed, widths, 1)


def with_counts(frame: Frame, counts: Ints) -> Frame:
    """The same motion and grading, with other numbers of nodes."""
    lattices = [frame.lattice(row) for row in frame.rows]
    for k, (count, period) in enumerate(zip(counts, frame.periods, strict=True)):
        places = np.array([lattice.closed_axes[k] for lattice in lattices])
        wanted = np.linspace(0, 1, count, endpoint=not period)
        spline = CubicSpline(np.linspace(0, 1, places.shape[1]), places, axis=1)
        for lattice, axis in zip(lattices, spline(wanted), strict=True):
            lattice.axes[k] = axis
    return Frame.of(frame.times, lattices, [frame.reference(row) for row in frame.rows])


def deviations(covariance: Floats, shear: Floats) -> Floats:
    unshear = np.linalg.inv(shear)
    return np.sqrt((unshear @ covariance @ unshear.T).diagonal())


def _need(profiles: list[Profile], ends: Floats, period: float) -> Floats:
    """Means over equal parts of the axis, so that a need narrower than a part is not lost."""
    check_deadline()
    low, faces = ends[0], np.linspace(ends[0], ends[1], SAMPLES + 1)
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
    check_deadline()
    need = need + max(cells / max(need.mean(), 1e-300) / 6 - 1, 0) * need.mean()
    gaps = need.mean() / (cells * need)
    gaps = np.tile(gaps, 3) if wraps else gaps
    gaps = slowly_growing(gaps, GROWTH * np.arange(len(gaps)) / SAMPLES)
    gathered = np.r_[0, np.cumsum(1 / (gaps[SAMPLES : 2 * SAMPLES] if wraps else gaps))]
    places = np.interp(np.linspace(0, gathered[-1], cells + 1), gathered, np.linspace(0, 1, SAMPLES + 1))
    widths = np.exp(gaussian_filter1d(np.log(np.diff(places)), 2.0, mode="wrap" if wraps else "reflect"))
    return np.r_[0, np.cumsum(widths)] / widths.sum()
