"""Finding an end density when no box says where to look."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.features.edges import has_jump
from fem_memhorn.frames.averages import node_values
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.geometry.masses import systematic
from fem_memhorn.geometry.space import Space
from fem_memhorn.geometry.wrapping import on_space
from fem_memhorn.model.densities import Density

POINTS = 2**15
SUPPORT = 1e-7  # of the peak
SEGMENTS, EDGE = 400, 0.02  # a jump of this share of the peak is an edge
MOST_ZOOMS = 40
SCALES = 10.0 ** np.array(sorted(np.arange(-12, 12.5, 0.5), key=abs))
MOSTLY = 0.9  # with less of a mixture inside the walls, the user is told


@dataclass
class Cloud:
    """A density as a function, and as weighted points. Periodic states are unrolled around the mean."""

    density: Callable[[Floats], Floats]
    points: Floats
    weights: Floats
    total: float  # the density's integral
    has_edges: bool
    warnings: list[str]

    @property
    def mean(self) -> Floats:
        return self.weights @ self.points

    @property
    def covariance(self) -> Floats:
        offsets = self.points - self.mean
        return (self.weights * offsets.T) @ offsets

    def on(self, layer: Layer) -> Floats:
        """Masses at the nodes, which sum to about `total`."""
        values = node_values(self.density, layer) if self.has_edges else self.density(layer.points)
        return values * layer.volumes

    def share_within(self, layer: Layer) -> float:
        return float(self.weights @ ~layer.is_outside(layer.nearest(layer.volumes, self.points)[1]))


def even_points(count: int, dim: int) -> Floats:
    """Points spread evenly through the unit cube, by steps of the generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    steps: Floats = ratio ** -np.arange(1.0, dim + 1)
    return np.asarray(0.5 + np.outer(np.arange(1, count + 1), steps), float) % 1


def normal_points(count: int, dim: int) -> Floats:
    """Evenly spread points with exactly the mean, covariance and symmetry of a standard normal density."""
    from scipy.special import ndtri

    half = ndtri(even_points(count // 2, dim))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half])


def find_cloud(density: Density, space: Space) -> Cloud:
    warnings = []
    if density.components:
        points, weights = _mixture_points(density, space)
        if not weights.sum() > 1e-6:
            raise InputError(f"{density.key}: the density has no mass in the domain")
        if weights.sum() < MOSTLY:
            share = f"{weights.sum():.2%} of the {density.key} density"
            warnings.append(f"only {share} lies in the domain; it was renormalised")
    else:
        points, weights = _formula_points(density, space)
    has_edges = not density.components and _has_edges(on_space(density, space), points, weights)
    total = float(weights.sum())
    weights = weights / total
    for k in np.flatnonzero(space.periodic):
        turn = 2 * np.pi / space.periods[k]
        middle = np.angle(weights @ np.exp(1j * turn * points[:, k])) / turn
        points[:, k] = middle + space.offsets(points, np.full(points.shape[1], middle))[:, k]
    return Cloud(on_space(density, space), points, weights, total, has_edges, warnings)


def _has_edges(density: Callable[[Floats], Floats], points: Floats, weights: Floats) -> bool:
    """Look along segments from points with mass, each as long as the density is wide."""
    starts = points[systematic(weights, SEGMENTS, np.random.default_rng(0))]
    sides = 2 * starts.std(0) * normal_points(SEGMENTS, points.shape[1])
    return has_jump(density, starts, sides, EDGE)


def _mixture_points(density: Density, space: Space) -> tuple[Floats, Floats]:
    """Wider points with lower weights, so that the tails are well drawn."""
    unit = 1.6 * normal_points(max(POINTS // 2 // len(density.components), 2048), len(space.low))
    shares = np.exp(-(unit**2).sum(1) * (1 - 1.6**-2) / 2)
    shares /= shares.sum()
    unit = unit @ np.linalg.inv(np.linalg.cholesky((shares * unit.T) @ unit)).T
    total = sum(weight for weight, _, _ in density.components)
    points = np.vstack([mean + unit @ np.linalg.cholesky(spread).T for _, mean, spread in density.components])
    weights = np.concatenate([weight / total * shares for weight, _, _ in density.components])
    return points, weights * space.contains(points)


def _formula_points(density: Density, space: Space) -> tuple[Floats, Floats]:
    """From some points with mass, grow and shrink a box until it just holds all of it."""
    hits = _first_hits(density, space)
    unit = even_points(2 * POINTS, len(space.low))
    size = np.maximum(np.ptp(hits, axis=0), 0.1 * abs(hits).max(0) + 1e-300)
    low, high = hits.min(0) - size / 2, hits.max(0) + size / 2
    for _ in range(MOST_ZOOMS):
        low, high = np.maximum(low, space.low), np.minimum(high, space.high)
        points = np.vstack([low + (high - low) * unit, hits])
        values = density(points)
        hits = points[values > SUPPORT * values.max()]
        margin = (high - low) * max(0.02, 2 * len(unit) ** (-1 / len(low)) * (len(hits) < 100))
        is_cut_low = (hits.min(0) < low + margin) & (low > space.low)
        is_cut_high = (hits.max(0) > high - margin) & (high < space.high)
        size = np.maximum(np.ptp(hits, axis=0), margin)
        if not (is_cut_low | is_cut_high).any() and (size > (high - low) / 2).all():
            kept = values[: len(unit)] > 0
            return points[: len(unit)][kept], values[: len(unit)][kept] * np.prod(high - low) / len(unit)
        low = hits.min(0) - np.maximum(size * np.where(is_cut_low, 1, 0.1), 1.5 * margin)
        high = hits.max(0) + np.maximum(size * np.where(is_cut_high, 1, 0.1), 1.5 * margin)
        hits = np.clip(hits[[*hits.argmin(0), *hits.argmax(0)]], space.low, space.high)
    raise InputError(
        f"{density.key}: does not die away along a state that has no walls, so it cannot be normalised; "
        "make it decay, or bound that state in domain.box"
    )


def _first_hits(density: Density, space: Space) -> Floats:
    assert density.formula is not None
    for effort in (1, 24):
        points = np.vstack(list(_scattered(space, effort)))
        values = np.broadcast_to(density.formula.unchecked(0.0, points), len(points))
        values = np.nan_to_num(values, nan=0, posinf=0)  # far out, a sound formula may overflow
        if values.max() > 0:
            return points[values > SUPPORT * values.max()]
    raise InputError(
        f"{density.key}: no mass was found; if it is narrow and far from zero, give it as gaussians or samples"
    )


def _scattered(space: Space, effort: int) -> Iterator[Floats]:
    """Points at every scale around zero or a lone wall, and evenly between two ends."""
    dim, is_bounded = len(space.low), np.isfinite(space.high - space.low)
    origin = np.clip(0, space.low, space.high)
    low, width = np.where(is_bounded, space.low, 0), np.where(is_bounded, space.high - space.low, 0)
    unit = even_points(effort * 500 * dim**2, dim)
    for scale in SCALES:
        yield space.fold(np.where(is_bounded, low + width * unit, origin + scale * (2 * unit - 1)))
        unit = (unit + math.sqrt(0.5) ** np.arange(1, 2 * dim, 2) * math.pi) % 1
    unit = even_points(effort * 5000 * dim**2, dim)  # each state on a scale of its own
    signed = np.sign(unit - 0.5) * 10.0 ** (20 * abs(2 * unit - 1) - 12)
    yield space.fold(np.where(is_bounded, low + width * unit, origin + signed))
