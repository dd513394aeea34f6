"""A sheared lattice: the nodes of a moving frame at one time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_memhorn.geometry.cubic import interpolate
from fem_memhorn.geometry.sampling import systematic
from fem_memhorn.geometry.spacing import middles
from fem_memhorn.runtime.arrays import ROUND_OFF, Flags, Floats

FIRST_DERIVATIVE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60  # sixth order


@dataclass
class Lattice:
    """The points x = centre + shear z, for z on the tensor product of `axes`. The shear keeps volumes."""

    centre: Floats
    shear: Floats
    axes: list[Floats]
    periods: Floats  # zero for an axis that does not wrap round

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @cached_property
    def unshear(self) -> Floats:
        return np.linalg.inv(self.shear)

    @cached_property
    def coordinates(self) -> Floats:
        """z, with one row for each axis."""
        z = np.empty((len(self.axes), *self.shape))
        for row, axis in zip(z, np.ix_(*self.axes), strict=True):
            row[...] = axis
        return z.reshape(len(z), -1)

    @cached_property
    def points(self) -> Floats:
        return (self.shear @ self.coordinates + self.centre[:, None]).T

    @property
    def closed_axes(self) -> list[Floats]:
        """With a ring's first node again at its end."""
        return [np.r_[axis, axis[0] + p] if p else axis for axis, p in zip(self.axes, self.periods, strict=True)]

    @property
    def middle(self) -> Floats:
        """The node halfway along every axis. Nodes gather where the mass is, so it lies among the mass."""
        return self.centre + self.shear @ [axis[len(axis) // 2] for axis in self.axes]

    @cached_property
    def spacings(self) -> list[Floats]:
        """Along each axis, the derivative of a node's place in its index."""
        padded = [self._padded(k, 3) for k in range(len(self.axes))]
        return [np.correlate(axis, FIRST_DERIVATIVE) for axis in padded]

    @cached_property
    def lengths(self) -> list[Floats]:
        """The weights of the trapezoidal rule in the index, along each axis."""
        lengths = [spacing.copy() for spacing in self.spacings]
        for length, period in zip(lengths, self.periods, strict=True):
            length[[0, -1]] *= 1 if period else 0.5
        return lengths

    @cached_property
    def volumes(self) -> Floats:
        return math.prod(np.ix_(*self.lengths), start=np.ones(1)).ravel()

    def of(self, states: list[int]) -> "Lattice":
        """The lattice of some states, which the others must not shear."""
        shear = self.shear[np.ix_(states, states)]
        return Lattice(self.centre[states], shear, [self.axes[k] for k in states], self.periods[states])

    def reaching(self, points: Floats) -> "Lattice":
        """With further nodes, evenly spread over those points where they lie beyond this lattice."""
        coordinates = self.unshear @ (points - self.centre).T
        axes = [
            axis if period else _extended(axis, z)
            for axis, period, z in zip(self.axes, self.periods, coordinates, strict=True)
        ]
        return Lattice(self.centre, self.shear, axes, self.periods)

    def nearest(self, values: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Cubic interpolation at the nearest points of the lattice's region, and how far x is beyond them."""
        columns = np.ascontiguousarray(values, float).reshape(len(values), -1)
        z = (x - self.centre) @ self.unshear.T
        found, beyond = interpolate(*self._search_table, self.periods, columns, z)
        return found.reshape(len(x), *values.shape[1:]), beyond @ self.shear.T

    def interpolate(self, values: Floats, x: Floats) -> Floats:
        """Zero outside the region."""
        found, beyond = self.nearest(values, x)
        found[self.is_outside(beyond)] = 0
        return found

    def contains(self, x: Floats) -> Flags:
        z = (x - self.centre) @ self.unshear.T
        low, high = np.array([axis[[0, -1]] for axis in self.axes]).T
        is_between_ends = abs(z - z.clip(low, high)) <= ROUND_OFF * (high - low)
        inside: Flags = (is_between_ends | (self.periods > 0)).all(1)
        return inside

    def is_outside(self, beyond: Floats) -> Flags:
        extents = np.array([axis[-1] - axis[0] for axis in self.axes])
        outside: Flags = (abs(beyond) > ROUND_OFF * extents).any(1)
        return outside

    def in_cells(self, nodes: np.ndarray, fractions: Floats) -> Floats:
        """Points at these fractions, from 0 to 1, of the way across each node's own cell."""
        z = np.empty((len(nodes), len(self.axes)))
        for k, index in enumerate(np.unravel_index(nodes, self.shape)):
            faces = self._faces[k]
            z[:, k] = faces[index] + fractions[..., k] * np.diff(faces)[index]
        return self.centre + z @ self.shear.T

    def draw(self, density: Callable[[Floats], Floats], guide: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Points of `density`, resampled from more that are placed where its nodal values `guide` are large."""
        cells = math.prod(np.ix_(*map(np.diff, self._faces)), start=np.ones(1)).ravel()
        height = np.maximum(guide, 0)
        height += 0.02 * (height @ cells) / cells.sum()  # some go everywhere, in case the guide misses a part
        nodes = systematic(height * cells, 8 * count, rng)
        points = self.in_cells(nodes, rng.random((len(nodes), len(self.axes))))
        for k in np.flatnonzero(self.periods):  # the first node's cell straddles the seam
            seam = self.centre[k] + self.axes[k][0]
            points[:, k] = seam + (points[:, k] - seam) % self.periods[k]
        importance = np.maximum(density(points), 0) / height[nodes]
        return rng.permutation(points[systematic(importance, count, rng)])

    @cached_property
    def _faces(self) -> list[Floats]:
        faces = []
        for k, axis in enumerate(self.axes):
            between = middles(self._padded(k, 1))
            faces.append(between if self.periods[k] else np.clip(between, axis[0], axis[-1]))
        return faces

    @cached_property
    def _search_table(self) -> tuple[Floats, np.ndarray]:
        table = np.zeros((len(self.axes), max(self.shape) + 4))
        for k, count in enumerate(self.shape):
            table[k, : count + 4] = self._padded(k, 2)
        return table, np.array(self.shape, np.int64)

    def _padded(self, k: int, count: int) -> Floats:
        """Axis k with that many more nodes at each end: round the ring, or else mirrored."""
        axis = self.axes[k]
        period = self.periods[k]
        if period:
            return np.concatenate([axis[-count:] - period, axis, axis[:count] + period])
        return np.concatenate([2 * axis[0] - axis[count:0:-1], axis, 2 * axis[-1] - axis[-2 : -count - 2 : -1]])


def _extended(axis: Floats, z: Floats) -> Floats:
    """Two more nodes at each end keep the axis's own spacing, so that a cubic fades there. Even ones then cover z."""
    first_gap, last_gap = np.diff(axis)[[0, -1]]
    padded = np.r_[axis[0] - first_gap * np.array([2, 1]), axis, axis[-1] + last_gap * np.array([1, 2])]
    even, gap = np.linspace(z.min(), z.max(), len(axis), retstep=True)
    return np.concatenate([even[even < padded[0] - gap / 2], padded, even[even > padded[-1] + gap / 2]])


def tensor_points(axes: list[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
