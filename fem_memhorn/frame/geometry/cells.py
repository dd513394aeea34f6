"""Means over a lattice's cells, where point values would misplace a jump."""

import itertools

import numpy as np
from scipy.ndimage import grey_erosion, maximum_filter

from fem_memhorn.geometry import Lattice
from fem_memhorn.runtime.arrays import Flags, Floats, Ints
from fem_memhorn.survey import LEAST_JUMP, Cut, Field, Quadrature, cube_points, is_cut, mean_weights, node_values

RAMP = 4.0  # λ, in the first cell beyond a cliff: that adds 2% of a cell to φ


class BoxCells:
    """The own cells of some nodes of a lattice. `fold` brings points into the domain."""

    def __init__(self, lattice: Lattice, nodes: Ints | None = None, fold: Field = np.asarray) -> None:
        self._lattice = lattice
        self._fold = fold
        self._nodes = np.arange(len(lattice.points)) if nodes is None else nodes
        self.points = fold(lattice.points[self._nodes])

    def cut_by(self, field: Field) -> Cut:
        dim = len(self._lattice.axes)
        boxes = self._corners_and_sides()
        corners = np.array(list(itertools.product((0, 1), repeat=dim)))
        probes = _from_corner(np.vstack([corners, cube_points(dim, few=True)]))
        nodes = np.flatnonzero(is_cut(lambda x: field(self._fold(x)), probes, boxes))
        rule = _from_corner(cube_points(dim, few=False))
        points = np.tensordot(rule, boxes[:, nodes], 1).reshape(-1, dim)
        owners = np.tile(np.arange(len(nodes)), len(rule))
        weights = mean_weights(np.ones(len(points)), owners, np.arange(len(points)), len(nodes))
        return Cut(nodes, self._fold(points), weights)

    def eased(self, costs: Floats, nodes: Ints, lam: float) -> Floats:
        """High-order differences ring at a cliff. It rises as a parabola instead, as it would an instant earlier."""
        lattice = self._lattice
        is_on_cliff = np.zeros(len(costs), bool)
        is_on_cliff[nodes] = True
        is_near = maximum_filter(is_on_cliff.reshape(lattice.shape), 3)
        ramps = np.where(is_near, costs.reshape(lattice.shape), np.inf)
        cells_to_top = np.sqrt(np.ptp(ramps[is_near]) / (RAMP * lam))
        for k, count in enumerate(lattice.shape):
            reach = int(min(cells_to_top, count / 2))
            away = np.arange(-reach, reach + 1)
            other_axes = tuple(j for j in range(ramps.ndim) if j != k)
            parabola = np.expand_dims(RAMP * lam * away**2, other_axes)
            ramps = grey_erosion(ramps, structure=-parabola, mode="wrap" if lattice.periods[k] else "nearest")
        return np.minimum(costs, ramps.ravel())

    def means(self, function: Field) -> Floats:
        dim = len(self._lattice.axes)
        boxes = self._corners_and_sides()
        rule = cube_points(dim, few=dim > 2)
        total = np.zeros(len(self.points))
        for fractions in rule:
            points = boxes[0] + np.tensordot(fractions, boxes[1:], 1)
            total = total + function(self._fold(points))
        return total / len(rule)

    def are_rough(self, values: Floats, means: Floats) -> Flags:
        """A smooth function's mean over a cell is its value at the node, and 1/24 of each second difference."""
        cube = values.reshape(self._lattice.shape)
        predicted = values.copy()
        for k, period in enumerate(self._lattice.periods):
            padding = [(1, 1) if axis == k else (0, 0) for axis in range(cube.ndim)]
            padded = np.pad(cube, padding, "wrap" if period else "edge")
            predicted += np.diff(padded, 2, axis=k).ravel() / 24
        allowed = LEAST_JUMP / 2 * abs(means).max()  # a jump moves its cell's mean by up to half its height
        return np.asarray(abs(means - predicted) > allowed)

    def filled(self, masses: Floats) -> Floats:
        """Each cell as dense as its densest neighbour, since a cut one counts as full wherever the jump falls."""
        volumes = self._lattice.volumes
        return maximum_filter((masses / volumes).reshape(self._lattice.shape), 3).ravel().clip(0) * volumes

    def _corners_and_sides(self) -> Floats:
        lattice = self._lattice
        dim = len(lattice.axes)
        corner = lattice.in_cells(self._nodes, np.zeros(dim))
        return np.array([corner, *(lattice.in_cells(self._nodes, unit) - corner for unit in np.eye(dim))])


def _from_corner(fractions: Floats) -> Floats:
    """The weights of a box's corner and sides, for points at those fractions of the way across it."""
    return np.column_stack([np.ones(len(fractions)), fractions])


def masses_on(end: Quadrature, lattice: Lattice) -> Floats:
    """They sum to about its `total`."""
    values = node_values(end.density, BoxCells(lattice))[0] if end.has_jumps else end.density(lattice.points)
    return values * lattice.volumes
