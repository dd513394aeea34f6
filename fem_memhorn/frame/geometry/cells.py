"""Means over a lattice's cells, where point values would misplace a jump."""

import itertools

import numpy as np
from scipy.ndimage import grey_erosion, maximum_filter

from fem_memhorn.geometry import Lattice
from fem_memhorn.runtime.arrays import Flags, Floats, Ints
from fem_memhorn.survey import Cut, Field, Quadrature, cube_points, is_cut, mean_weights, node_values

ROUGH = 0.01  # of the peak: a cell's mean this far from what its neighbours predict shows a jump
RAMP = 4.0  # λ, in the first cell beyond a cliff: that adds 2% of a cell to φ


class BoxCells:
    """The own cells of some nodes of a lattice. `fold` brings points into the domain."""

    def __init__(self, lattice: Lattice, nodes: Ints | None = None, fold: Field = np.asarray) -> None:
        self._lattice, self._fold = lattice, fold
        self._nodes = np.arange(len(lattice.points)) if nodes is None else nodes
        self.points = fold(lattice.points[self._nodes])

    def cut_by(self, field: Field) -> Cut:
        frames, dim = self._corners_and_sides(), len(self._lattice.axes)
        probes = np.vstack([list(itertools.product((0, 1), repeat=dim)), cube_points(dim, few=True)])
        probes, rule = (np.c_[np.ones(len(part)), part] for part in (probes, cube_points(dim, few=False)))
        nodes = np.flatnonzero(is_cut(lambda x: field(self._fold(x)), probes, frames))
        points = np.tensordot(rule, frames[:, nodes], 1).reshape(-1, dim)
        rows = np.tile(np.arange(len(nodes)), len(rule))
        return Cut(nodes, self._fold(points), mean_weights(np.ones(len(rows)), rows, np.arange(len(rows)), len(nodes)))

    def eased(self, costs: Floats, nodes: Ints, lam: float) -> Floats:
        """High-order differences ring at a cliff. It rises as a parabola instead, as it would an instant earlier."""
        lattice, is_near = self._lattice, np.zeros(len(costs), bool)
        is_near[nodes] = True
        is_near = maximum_filter(is_near.reshape(lattice.shape), 3)
        ramps = np.where(is_near, costs.reshape(lattice.shape), np.inf)
        reach = np.sqrt(np.ptp(ramps[is_near]) / (RAMP * lam))
        for k, count in enumerate(lattice.shape):
            away = np.arange(-(most := int(min(reach, count / 2))), most + 1)
            parabola = np.expand_dims(RAMP * lam * away**2, tuple(j for j in range(ramps.ndim) if j != k))
            ramps = grey_erosion(ramps, structure=-parabola, mode="wrap" if lattice.periods[k] else "nearest")
        return np.minimum(costs, ramps.ravel())

    def means(self, function: Field) -> Floats:
        frames, dim = self._corners_and_sides(), len(self._lattice.axes)
        rule = cube_points(dim, few=dim > 2)
        values = (function(self._fold(frames[0] + np.tensordot(fractions, frames[1:], 1))) for fractions in rule)
        return sum(values, np.zeros(len(self.points))) / len(rule)

    def are_rough(self, values: Floats, means: Floats) -> Flags:
        cube, predicted = values.reshape(self._lattice.shape), values.copy()
        for k, period in enumerate(self._lattice.periods):
            padding = [(1, 1) if axis == k else (0, 0) for axis in range(cube.ndim)]
            predicted += np.diff(np.pad(cube, padding, "wrap" if period else "edge"), 2, axis=k).ravel() / 24
        return np.asarray(abs(means - predicted) > ROUGH * abs(means).max())

    def filled(self, masses: Floats) -> Floats:
        """Each cell as dense as its densest neighbour, since a cut one counts as full wherever the jump falls."""
        volumes = self._lattice.volumes
        return maximum_filter((masses / volumes).reshape(self._lattice.shape), 3).ravel().clip(0) * volumes

    def _corners_and_sides(self) -> Floats:
        lattice, dim = self._lattice, len(self._lattice.axes)
        corner = lattice.in_cells(self._nodes, np.zeros(dim))
        return np.array([corner, *(lattice.in_cells(self._nodes, unit) - corner for unit in np.eye(dim))])


def masses_on(end: Quadrature, lattice: Lattice) -> Floats:
    """They sum to about its `total`."""
    values = node_values(end.density, BoxCells(lattice))[0] if end.has_jumps else end.density(lattice.points)
    return values * lattice.volumes
