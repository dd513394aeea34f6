"""Points that stand for an end density in the search."""

from collections.abc import Callable

import numpy as np

from fem_memhorn.geometry.sampling import systematic
from fem_memhorn.model.mixtures import Component
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.search.routes import Places

MOST_MODES = 8
BULK, TAILS = 12, 1000  # points drawn: the furthest of so many lie about 1.5 and 3.3 standard deviations out
OVERLAP = 4.0  # a Gaussian within two standard deviations of a heavier one is no mode of its own


def modes_of(components: list[Component], points: Floats, weights: Floats) -> Places:
    """A mixture's Gaussians. Any other density has its bulk covered by a few points."""
    if not components:
        offsets = points - weights @ points
        precision = np.linalg.inv((weights * offsets.T) @ offsets)
        bulk = points[systematic(weights, BULK, np.random.default_rng(0))]
        first = bulk[[_distances(bulk, weights @ points, precision).argmin()]]
        found = _with_furthest(first, bulk, precision, points.shape[1] + 1)
        return Places(found, np.zeros(len(found)), np.tile(precision, (len(found), 1, 1)))
    means: list[Floats] = []
    precisions: list[Floats] = []
    for _, mean, covariance in sorted((part for part in components if part[0] > 0), key=lambda part: -part[0]):
        if all(_distances(mean[None], *other)[0] > OVERLAP for other in zip(means, precisions, strict=True)):
            means.append(mean)
            precisions.append(np.linalg.inv(covariance))
    found = _with_furthest(means[0][None], np.array(means), precisions[0], min(len(means), MOST_MODES) - 1)
    kept = [next(k for k, mean in enumerate(means) if (mean == point).all()) for point in found]
    return Places(found, np.zeros(len(found)), np.array(precisions)[kept])


def with_tails(modes: Places, density: Callable[[Floats], Floats], points: Floats, weights: Floats) -> Places:
    """And the points with mass that lie furthest from the modes, and from each other."""
    drawn, count = points[systematic(weights, TAILS, np.random.default_rng(0))], len(modes.points)
    found = _with_furthest(modes.points, drawn, modes.precisions[0], 2 * points.shape[1])
    heights = density(drawn)
    rarities = np.maximum(2 * np.log(heights.max() / np.maximum(density(found[count:]), 1e-300)), 1e-3)
    precisions = np.concatenate([modes.precisions, modes.precisions[[0] * len(rarities)]])
    return Places(found, np.r_[modes.rarities, rarities], precisions)


def _distances(x: Floats, centre: Floats, precision: Floats) -> Floats:
    return np.einsum("ki,ij,kj->k", x - centre, precision, x - centre)


def _with_furthest(chosen: Floats, others: Floats, precision: Floats, count: int) -> Floats:
    nearest = np.min([_distances(others, point, precision) for point in chosen], axis=0)
    for _ in range(count):
        chosen = np.vstack([chosen, others[nearest.argmax()]])
        nearest = np.minimum(nearest, _distances(others, chosen[-1], precision))
    return chosen
