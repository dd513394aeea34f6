"""Finding where a density lies, however narrow it is, and with no box to say where to look."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Space, even_points, normal_points, on_space, systematic
from fem_memhorn.model import Component, Density
from fem_memhorn.runtime.arrays import TINY, Flags, Floats
from fem_memhorn.survey.jumps import has_jump

POINTS = 2**15
SUPPORT = 1e-7  # of a density's peak, or of its mass: less counts as none
SEGMENTS = 400  # on which a formula is searched for jumps
LEAST_JUMP = 0.02  # a lower step, as a share of the peak, is no jump
MOST_ZOOMS = 40  # each can double the box
# Where mass is sought around zero. With each state on a scale of its own, a narrow density is found half as often.
SCALES = 10.0 ** np.array(sorted(np.arange(-12, 12.5, 0.5), key=abs))
SLIVER = 0.01  # of a mixture, inside the domain: too little for its own points to find

type Contains = Callable[[Floats], Flags]


@dataclass
class Quadrature:
    """A density as a function, and as weighted points. Periodic states are unrolled around the mean."""

    density: Callable[[Floats], Floats]
    points: Floats
    weights: Floats
    total: float  # the density's integral
    components: list[Component]  # its Gaussians, if it is a mixture
    has_jumps: bool = False
    is_smooth: bool = True  # nor does its support end, where its logarithm jumps, and S with it

    @property
    def mean(self) -> Floats:
        return self.weights @ self.points

    @property
    def covariance(self) -> Floats:
        offsets = self.points - self.mean
        return (self.weights * offsets.T) @ offsets


def find_quadrature(density: Density, space: Space, contains: Contains | None = None) -> Quadrature:
    """Within the box, or the part of it that a domain `contains`."""
    contains = contains or space.contains
    if density.components:
        points, weights = _mixture_points(density, space)
        weights = weights * contains(points)
        if weights.sum() < SLIVER:
            points, weights = _formula_points(density, space, contains)
        if not weights.sum() > SUPPORT:
            raise InputError(f"{density.key}: the density has no mass in the domain")
    else:
        points, weights = _formula_points(density, space, contains)
    found = Quadrature(on_space(density, space), points, weights / weights.sum(), weights.sum(), density.components)
    if not density.components:
        starts = points[systematic(weights, SEGMENTS, np.random.default_rng(0))]
        found.has_jumps, found.is_smooth = _regularity(density, space, contains, starts)
    _unroll(points, weights, space)
    return found


def _regularity(density: Density, space: Space, contains: Contains, starts: Floats) -> tuple[bool, bool]:
    """Whether a formula jumps, and whether it is smooth, on segments from those points of its mass."""
    sides = 2 * starts.std(0) * normal_points(*starts.shape)  # each as long as the density is wide
    is_inside = contains(space.fold(starts + sides))
    starts = starts[is_inside]
    sides = sides[is_inside]

    def read(x: Floats) -> Floats:
        return density.where_known(space.fold(x))

    has_jumps = has_jump(read, starts, sides, LEAST_JUMP)
    # Where the support ends with a kink, a high root is as good as a jump.
    has_edge = has_jump(lambda x: read(x) ** 0.25, starts, sides, LEAST_JUMP / 2)
    return has_jumps, not has_edge


def _unroll(points: Floats, weights: Floats, space: Space) -> None:
    """Move each periodic state to within half a period of its circular mean, in place."""
    for k in np.flatnonzero(space.periodic):
        turn = 2 * np.pi / space.periods[k]
        middle = np.angle(weights @ np.exp(1j * turn * points[:, k])) / turn
        points[:, k] = middle + space.offsets(points, np.full(points.shape[1], middle))[:, k]


def _within(read: Callable[[Floats], Floats], contains: Contains, x: Floats) -> Floats:
    """A formula need mean nothing outside the domain."""
    values = np.zeros(len(x))
    is_inside = contains(x)
    if is_inside.any():
        values[is_inside] = read(x[is_inside])
    return values


def _mixture_points(density: Density, space: Space) -> tuple[Floats, Floats]:
    """Wider points with lower weights, so that the tails are well drawn."""
    widening = 1.6
    count = max(POINTS // 2 // len(density.components), 2048)
    unit = widening * normal_points(count, len(space.low))
    shares = np.exp(-(unit**2).sum(1) * (1 - widening**-2) / 2)
    shares /= shares.sum()
    unit = unit @ np.linalg.inv(np.linalg.cholesky((shares * unit.T) @ unit)).T  # now their covariance is exact
    total = sum(weight for weight, _, _ in density.components)
    points = np.vstack([mean + unit @ np.linalg.cholesky(spread).T for _, mean, spread in density.components])
    weights = np.concatenate([weight / total * shares for weight, _, _ in density.components])
    return points, weights


def _formula_points(density: Density, space: Space, contains: Contains) -> tuple[Floats, Floats]:
    """From some points with mass, grow and shrink a box until it just holds all of it."""
    hits = _first_hits(density, space, contains)
    unit = even_points(2 * POINTS, len(space.low))
    size = np.maximum(np.ptp(hits, axis=0), 0.1 * abs(hits).max(0) + TINY)
    low = hits.min(0) - size / 2
    high = hits.max(0) + size / 2
    for _ in range(MOST_ZOOMS):
        low = np.maximum(low, space.low)
        high = np.minimum(high, space.high)
        lattice = low + (high - low) * unit
        points = np.vstack([lattice, hits])
        values = _within(density, contains, points)
        hits = points[values > SUPPORT * values.max()]

        # With few hits, the support may reach a couple of the lattice's gaps beyond them.
        unseen = 2 * len(unit) ** (-1 / len(low)) if len(hits) < 100 else 0
        margin = (high - low) * max(0.02, unseen)
        is_cut_low = (hits.min(0) < low + margin) & (low > space.low)
        is_cut_high = (hits.max(0) > high - margin) & (high < space.high)
        size = np.maximum(np.ptp(hits, axis=0), margin)
        fills_the_box = (size > (high - low) / 2).all()
        if fills_the_box and not (is_cut_low | is_cut_high).any():
            values = values[: len(lattice)]
            return lattice[values > 0], values[values > 0] * np.prod(high - low) / len(lattice)

        # Double it where it cuts the support, and elsewhere draw it in to just beyond the margin.
        low = hits.min(0) - np.maximum(size * np.where(is_cut_low, 1, 0.1), 1.5 * margin)
        high = hits.max(0) + np.maximum(size * np.where(is_cut_high, 1, 0.1), 1.5 * margin)
        outermost = hits[[*hits.argmin(0), *hits.argmax(0)]]
        hits = np.clip(outermost, space.low, space.high)
    raise InputError(
        f"{density.key}: does not die away along a state that has no walls, so it cannot be normalised; "
        "make it decay, or bound that state in domain.box"
    )


def _first_hits(density: Density, space: Space, contains: Contains) -> Floats:
    """Some points with mass: from a quick look, or else from a thorough one."""
    for effort in (1, 24):
        points = np.vstack(list(_scattered(space, effort)))
        # Far out, a sound formula may overflow.
        values = np.nan_to_num(_within(density.unchecked, contains, points), nan=0, posinf=0)
        if values.max() > 0:
            return points[values > SUPPORT * values.max()]
    if density.components or not space.open_ends.any():
        _within(density, contains, points[:POINTS])  # a formula that is negative or NaN says so
        raise InputError(f"{density.key}: the density has no mass in the domain")
    raise InputError(
        f"{density.key}: no mass was found; if it is narrow and far from zero, give it as gaussians or samples"
    )


def _scattered(space: Space, effort: int) -> Iterator[Floats]:
    """Points at every scale around zero or a lone wall, and evenly between two ends."""
    dim = len(space.low)
    is_bounded = np.isfinite(space.high - space.low)
    origin = np.clip(0, space.low, space.high)
    low = np.where(is_bounded, space.low, 0)
    width = np.where(is_bounded, space.high - space.low, 0)

    def placed(unit: Floats, offsets: Floats) -> Floats:
        return space.fold(np.where(is_bounded, low + width * unit, origin + offsets))

    unit = even_points(effort * 500 * dim**2, dim)
    shift = math.sqrt(0.5) ** np.arange(1, 2 * dim, 2) * math.pi  # irrational, so that no point is tried twice
    for scale in SCALES:
        yield placed(unit, scale * (2 * unit - 1))
        unit = (unit + shift) % 1

    # Last, each state on a scale of its own.
    unit = even_points(effort * 5000 * dim**2, dim)
    exponents = 20 * abs(2 * unit - 1) - 12
    yield placed(unit, np.sign(unit - 0.5) * 10.0**exponents)
