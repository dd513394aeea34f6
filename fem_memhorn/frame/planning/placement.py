"""Laying a frame along a path's envelopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.grid import Kind
from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.frame.planning.envelope import Envelope, Profile, extent, times_of
from fem_memhorn.frame.planning.smoothing import Smoother
from fem_memhorn.geometry import Lattice, Quadratic, middles, slowly_growing
from fem_memhorn.runtime.arrays import TINY, Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline

SAMPLES = 801
SLIGHT_SHEAR = 0.15  # a correlation too slight to repay the mixed derivatives that removing it can bring
MARGIN = 0.03  # of the width, on each open side, so that a jump of the density is not an end of the lattice
STILL_NEED = 0.75  # of the most that a place ever needs, since most places need that only in passing
BACKGROUND = 0.3  # of the mean density of nodes, kept everywhere
GROWTH = 0.2  # of the spacing, from one cell to the next


def shears(envelopes: list[Envelope], alignment: Alignment) -> Floats:
    """Unit triangular matrices that take out each free state's regression on the free states before it.

    A turning frame's are rotated as well. All keep volumes.
    """
    free = [k for k in alignment.order if alignment.followed[k]]
    found = np.tile(np.eye(len(alignment.order)), (len(envelopes), 1, 1))
    if len(free) < 2:
        return found
    times = times_of(envelopes)
    block = np.ix_(range(len(times)), free, free)
    factors = np.linalg.cholesky(np.array([envelope.covariance for envelope in envelopes])[block])
    diagonals = factors.diagonal(0, 1, 2)
    matters = abs(factors / diagonals[:, :, None]).max(0) > SLIGHT_SHEAR
    found[block] = matters * factors / diagonals[:, None]
    found *= alignment.shear_shares(times)
    turning = alignment.turning
    if turning is not None:  # its states come first
        count = len(turning.states)
        sizes = diagonals[:, :count].prod(1)[:, None, None] ** (1 / count)
        found[np.ix_(range(len(times)), free, turning.states)] = factors[..., :count] @ turning.at(times) / sizes
    return found


def deviations(covariance: Floats, shear: Floats) -> Floats:
    """Along the sheared axes."""
    unshear = np.linalg.inv(shear)
    return np.sqrt((unshear @ covariance @ unshear.T).diagonal())


@dataclass(frozen=True)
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


@dataclass(frozen=True)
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
        widths: Floats = np.diff([axis.ends for axis in self.axes])[..., 0].T * self._scales
        return widths

    def frame(self, counts: Floats) -> Frame:
        alignment = self.alignment
        nodes = [axis.nodes(round(count)) for axis, count in zip(self.axes, counts, strict=True)]
        origins = np.where(alignment.followed, 0, alignment.origin)
        lattices = []
        references = []
        for j, (envelope, shear) in enumerate(zip(self.envelopes, self.shear, strict=True)):
            centre = np.where(alignment.followed, envelope.mean, alignment.origin)
            axes = [self._scales[j, k] * places[j] - origins[k] for k, places in enumerate(nodes)]
            lattices.append(Lattice(centre, shear, axes, alignment.space.periods))
            fit = envelope.fit if alignment.kind == Kind.FOLLOWING else Quadratic(0.0, 0 * centre, 0 * shear)
            references.append(Quadratic(fit.height, shear.T @ fit.slope, shear.T @ fit.curvature @ shear))
        return Frame.of(times_of(self.envelopes), lattices, references).joined(self.stops)

    @cached_property
    def _scales(self) -> Floats:
        """The unit of each axis's places, at each time."""
        pairs = zip(self.envelopes, self.shear, strict=True)
        widths = [deviations(envelope.covariance, shear) for envelope, shear in pairs]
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


def _plan_axis(envelopes: list[Envelope], k: int, alignment: Alignment, smoother: Smoother) -> AxisPlan:
    space = alignment.space
    is_still = alignment.kind == Kind.STILL
    profiles = [envelope.profiles[k] for envelope in envelopes]
    extents = np.array([extent(group) for group in profiles])
    if is_still and not space.periodic[k]:
        ends = np.tile(_still_ends(extents, space.box[k]), (len(extents), 1))
    else:
        ends = _moving_ends(extents, space.box[k], smoother)
    needs = np.array([_need(group, both, space.periods[k]) for group, both in zip(profiles, ends, strict=True)])
    if alignment.followed[k]:  # the frame follows the density, so neighbouring times have like needs
        needs = smoother.faded(needs)
    if is_still:
        needs[:] = STILL_NEED * needs.max(0)
    needs = np.maximum(needs, BACKGROUND * needs.mean(1, keepdims=True))
    return AxisPlan(ends, needs, bool(space.periodic[k]), smoother)


def _moving_ends(extents: Floats, bounds: Floats, smoother: Smoother) -> Floats:
    """An open end keeps smoothly beyond the extents, and any other stays on its bound."""
    outward = np.array([-1, 1])
    is_open = np.isinf(bounds)
    extents = np.where(is_open, extents, bounds)
    beyond = outward * smoother.above(outward * extents) + MARGIN * np.diff(extents) * outward
    return np.where(is_open, beyond, bounds)


def _still_ends(extents: Floats, walls: Floats) -> Floats:
    """Beyond all the extents. A far wall is left out, with the corners beside it."""
    outward = np.array([-1, 1])
    reached = np.array([extents.min(), extents.max()])
    margin = 2 * MARGIN * np.ptp(reached)  # its sparse tails cost little
    ends = reached + margin * outward
    is_near_wall = outward * (walls - ends) < margin
    return np.where(is_near_wall, walls, ends)


def _need(profiles: list[Profile], ends: Floats, period: float) -> Floats:
    """The most that any profile needs, as means over equal parts of the axis, so that no narrow need is lost."""
    check_deadline()
    low, high = ends
    faces = np.linspace(low, high, SAMPLES + 1)
    found = np.zeros(SAMPLES)
    for profile in profiles:
        nodes_so_far = np.r_[0, np.cumsum(np.diff(profile.places) * middles(profile.need))]
        places = profile.places
        if period:  # begin within the axis, and come in again at its low end
            places = places - period * np.floor((places[0] - low) / period)
            found = np.maximum(found, SAMPLES * np.diff(np.interp(faces + period, places, nodes_so_far)))
        found = np.maximum(found, SAMPLES * np.diff(np.interp(faces, places, nodes_so_far)))
        if period and found[-1] == 0 and np.ptp(places) > period / 2:  # the cell that closes the ring
            found = np.maximum(found, (faces[1:] > places[-1]) * profile.need[-1] * period)
    return found


def _graded(need: Floats, cells: int, wraps: bool) -> Floats:
    """Shares of the way along the axis, with gaps that follow the need and change smoothly."""
    check_deadline()
    # Cells beyond a fineness of six are spread evenly.
    fineness = cells / max(need.mean(), TINY)
    need = need + max(fineness / 6 - 1, 0) * need.mean()
    gaps = need.mean() / (cells * need)
    if wraps:  # the middle one of three turns has neighbours on both sides
        gaps = slowly_growing(np.tile(gaps, 3), GROWTH * np.arange(3 * SAMPLES) / SAMPLES)[SAMPLES : 2 * SAMPLES]
    else:
        gaps = slowly_growing(gaps, GROWTH * np.arange(SAMPLES) / SAMPLES)
    cells_so_far = np.r_[0, np.cumsum(1 / gaps)]
    places = np.interp(np.linspace(0, cells_so_far[-1], cells + 1), cells_so_far, np.linspace(0, 1, SAMPLES + 1))
    # High-order differences need a spacing that is smooth over their stencil.
    widths = np.exp(gaussian_filter1d(np.log(np.diff(places)), 2.0, mode="wrap" if wraps else "reflect"))
    return np.r_[0, np.cumsum(widths)] / widths.sum()
