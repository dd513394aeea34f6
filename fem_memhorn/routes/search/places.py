"""The few points that stand for a density, between which routes run."""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry import systematic
from fem_memhorn.model import Component
from fem_memhorn.runtime.arrays import TINY, Floats, Ints
from fem_memhorn.survey import Quadrature

MOST_MODES = 8
BULK_POINTS = 12  # the furthest of so many lies about 1.5 standard deviations out
TAIL_POINTS = 1000  # and of so many, about 3.3
OVERLAP = 4.0  # a Gaussian within two standard deviations of a heavier one is no mode of its own


@dataclass(frozen=True)
class Places:
    """A density's modes, and then any points in its tails."""

    points: Floats
    rarities: Floats  # as squared standard deviations from a mode; zero for a mode
    precisions: Floats  # of the density about each point

    @property
    def modes(self) -> Ints:
        return np.flatnonzero(self.rarities == 0)

    def distances(self, x: Floats) -> Floats:
        """Squared, in standard deviations, from each point to each place."""
        offsets = x[:, None] - self.points
        return np.einsum("pki,kij,pkj->pk", offsets, self.precisions, offsets)

    def nearest(self, x: Floats) -> Ints:
        nearest: Ints = self.distances(x).argmin(1)
        return nearest


def drawn_from(density: Quadrature, count: int) -> Floats:
    """The same points each time."""
    return density.points[systematic(density.weights, count, np.random.default_rng(0))]


def modes_of(density: Quadrature) -> Places:
    """A mixture's Gaussians. Any other density has its bulk covered by a few points."""
    return _modes_of_mixture(density.components) if density.components else _bulk_of(density)


def modes_and_tails_of(density: Quadrature) -> Places:
    """The modes, and two points with mass for each state, which lie furthest from them and from each other."""
    modes = modes_of(density)
    drawn = drawn_from(density, TAIL_POINTS)
    tails = drawn[_furthest(drawn, modes.points, modes.precisions[0], 2 * drawn.shape[1])]
    falls = density.density(drawn).max() / np.maximum(density.density(tails), TINY)
    rarities = np.maximum(2 * np.log(falls), 1e-3)  # above zero, which marks a mode
    precisions = np.concatenate([modes.precisions, modes.precisions[[0] * len(tails)]])
    return Places(np.vstack([modes.points, tails]), np.r_[modes.rarities, rarities], precisions)


def _bulk_of(density: Quadrature) -> Places:
    precision = np.linalg.inv(density.covariance)
    drawn = drawn_from(density, BULK_POINTS)
    central = [int(_distances(drawn, density.mean, precision).argmin())]
    points = drawn[central + _furthest(drawn, drawn[central], precision, drawn.shape[1] + 1)]
    return Places(points, np.zeros(len(points)), np.tile(precision, (len(points), 1, 1)))


def _modes_of_mixture(components: list[Component]) -> Places:
    """The heaviest is the first. Of too many, those that lie furthest apart are kept."""
    means: list[Floats] = []
    precisions: list[Floats] = []
    for weight, mean, covariance in sorted(components, key=lambda component: -component[0]):
        distances = [_distances(mean[None], *heavier)[0] for heavier in zip(means, precisions, strict=True)]
        if weight > 0 and all(distance > OVERLAP for distance in distances):
            means.append(mean)
            precisions.append(np.linalg.inv(covariance))
    points = np.array(means)
    kept = [0, *_furthest(points, points[:1], precisions[0], min(len(points), MOST_MODES) - 1)]
    return Places(points[kept], np.zeros(len(kept)), np.array(precisions)[kept])


def _distances(x: Floats, centre: Floats, precision: Floats) -> Floats:
    return np.einsum("ki,ij,kj->k", x - centre, precision, x - centre)


def _furthest(x: Floats, taken: Floats, precision: Floats, count: int) -> list[int]:
    """The indices of that many of the points x, each as far as can be from those `taken` and those before it."""
    gaps = np.min([_distances(x, point, precision) for point in taken], axis=0)
    chosen = []
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, _distances(x, x[chosen[-1]], precision))
    return chosen
