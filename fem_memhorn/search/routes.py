"""Many routes at once, and the places that they run between."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry import systematic
from fem_memhorn.model import Component
from fem_memhorn.runtime.arrays import Flags, Floats, Ints

MOST_MODES = 8
BULK, TAILS = 12, 1000  # points drawn: the furthest of so many lie about 1.5 and 3.3 standard deviations out
OVERLAP = 4.0  # a Gaussian within two standard deviations of a heavier one is no mode of its own

ALIKE = 0.04  # of the range of all routes; two that stay this close, or within a width, are one


@dataclass
class Places:
    """Points that stand for an end density: its modes, and then points in its tails."""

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


@dataclass
class Routes:
    """Arrays along a path have the times on their first axis, and the routes on their second."""

    x: Floats
    v: Floats
    gains: Floats  # of v on a deviation from x
    starts: Ints
    goals: Ints
    pulls: Floats  # the weight of a miss
    costs: Floats  # without what the pull adds

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, kept: Ints | Flags | slice) -> "Routes":
        return Routes(*(part[:, kept] if part.ndim > 1 else part[kept] for part in vars(self).values()))

    def __add__(self, other: "Routes") -> "Routes":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Routes(*(np.concatenate(pair, axis=int(pair[0].ndim > 1)) for pair in pairs))

    @classmethod
    def of(cls, x: Floats, v: Floats, starts: Ints, goals: Ints) -> "Routes":
        """Not yet costed, and with no feedback."""
        return cls(x, v, np.zeros((*v.shape, x.shape[2])), starts, goals, np.zeros(len(starts)), np.zeros(len(starts)))

    def restarted(self, starts: Ints) -> "Routes":
        """Each of the routes, as a guess for each of those starts."""
        copies = self[np.arange(len(self)).repeat(len(starts))]
        return dataclasses.replace(copies, starts=np.tile(starts, len(self)))

    def are_distinct(self, ranks: Floats, widths: Floats) -> Flags:
        """False where a route of lower rank runs much the same way between the same places."""
        x = self.x[np.linspace(0, len(self.x) - 1, 9).astype(int)[1:]]
        z = x / np.maximum(widths, ALIKE * np.ptp(x[:, ranks <= np.median(ranks)], axis=(0, 1)))
        z = z.swapaxes(0, 1).reshape(len(self), -1)
        is_alike = (self.starts[:, None] == self.starts) & (self.goals[:, None] == self.goals)
        first, second = np.nonzero(is_alike)
        is_alike[first, second] = abs(z[first] - z[second]).max(1) < 1
        order = ranks.argsort(kind="stable").argsort()
        return ~(is_alike & (order[:, None] > order)).any(1)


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
