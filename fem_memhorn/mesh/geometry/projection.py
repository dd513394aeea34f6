"""A mesh's projection on some of the states: the lattice that holds marginal densities."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.geometry import Lattice, lattice_volumes, middles, tensor_points
from fem_memhorn.geometry.times import regraded
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import ROUND_OFF, TINY, Flags, Floats

ON_LINES = 0.6  # the share of the nodes that shows a mesh to follow its lattice along a state
COARSER = 1.3  # than the cells that fall across its lines, so that they can tell its nodes apart
LEAST_NODES = 5
SPLIT = 3  # samples along each cell, which find the outline


class Projection:
    """Functions on it are multilinear, and `shares` gives each mesh node's mass to the lattice nodes around it."""

    def __init__(self, mesh: Mesh, states: list[int], followed: list[Floats]) -> None:
        """`followed` is the one that the mesh was made to follow, which may be turned."""
        self._mesh = mesh
        self._states = states
        n = len(states)
        axes = [_axis(mesh, k, followed[k]) for k in states]
        self.lattice = Lattice(np.zeros(n), np.eye(n), axes, np.zeros(n))
        is_aligned = all(axis is followed[k] for axis, k in zip(self.lattice.axes, states, strict=True))
        self.shares = self._hats(mesh.points[:, states]) if is_aligned else self._spread_hats()

    @cached_property
    def sizes(self) -> Floats:
        """Each node's length or area, within the projection."""
        whole = lattice_volumes(self.lattice.axes).ravel()
        if self._cover is None:
            return whole
        areas = math.prod(np.ix_(*map(np.diff, self._cuts)), start=np.ones(1)) * self._cover
        centres = tensor_points([middles(cuts) for cuts in self._cuts])
        covered: Floats = self._hats(centres) @ areas.ravel()
        return np.maximum(covered, ROUND_OFF * whole)

    def covers(self, x: Floats) -> Flags:
        if self._cover is None:
            return np.ones(len(x), bool)
        covered: Flags = self._cover[tuple(map(_interval, self._cuts, x.T))]
        return covered

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """Of the mesh's nodal values, about each lattice node; zero where there are none."""
        means: Floats = self.shares @ (values * weights) / np.maximum(self.shares @ weights, TINY)
        return means

    def transfer(self, other: "Projection") -> Callable[[Floats], Floats]:
        """Cubic interpolation to the other's nodes, limited so that cliffs do not overshoot."""
        hats = self._hats(other.lattice.points).T.tocsr()

        def carry(values: Floats) -> Floats:
            linear = hats @ values
            cubic = self.lattice.nearest(values, other.lattice.points)[0]
            variance = np.maximum(hats @ values**2 - linear**2, 0)  # of the values around each node
            room = np.sqrt(variance) / 2
            carried: Floats = linear + (cubic - linear).clip(-room, room)
            return carried

        return carry

    def _hats(self, x: Floats) -> csr_array:
        """Each lattice node's hat function at the points, which are the columns."""
        sides = []
        for axis, places in zip(self.lattice.axes, x.T, strict=True):
            below = _interval(axis, places)
            share = ((places - axis[below]) / np.diff(axis)[below]).clip(0, 1)
            sides.append([(below, 1 - share), (below + 1, share)])
        rows = []
        values = []
        for corner in itertools.product(*sides):
            indices, shares = zip(*corner, strict=True)
            rows.append(np.ravel_multi_index(indices, self.lattice.shape))
            values.append(np.prod(shares, axis=0))
        columns = np.tile(np.arange(len(x)), len(rows))
        shape = (math.prod(self.lattice.shape), len(x))
        return csr_array((np.concatenate(values), (np.concatenate(rows), columns)), shape)

    def _spread_hats(self) -> csr_array:
        """Their means about each mesh node. Values at the nodes alone would beat against the lattice."""
        mesh = self._mesh
        nodes = mesh.cells.ravel()
        corners = mesh.points[:, self._states][mesh.cells]
        halfway_in = (corners + corners.mean(1, keepdims=True)).reshape(len(nodes), -1) / 2
        volumes = mesh.volumes.repeat(mesh.dim + 1)
        shares = volumes / np.bincount(nodes, volumes)[nodes]
        means = csr_array((shares, (np.arange(len(nodes)), nodes)))
        return self._hats(halfway_in) @ means

    @cached_property
    def _cuts(self) -> list[Floats]:
        return [regraded(axis, SPLIT * (len(axis) - 1)) for axis in self.lattice.axes]

    @cached_property
    def _cover(self) -> Flags | None:
        """Which of the cells between the cuts are in the projection. None if all are, as on one state they must be."""
        if len(self._states) == 1 or self._mesh.is_box:
            return None
        hidden = 3 - sum(self._states)
        axes = [middles(cuts) for cuts in self._cuts]
        depths = self._mesh.even_axes(max(self.lattice.shape))[hidden]
        axes.insert(hidden, middles(depths))
        inside = self._mesh.contains(tensor_points(axes))
        cover: Flags = inside.reshape([len(axis) for axis in axes]).any(hidden)
        # A thin part of the domain can slip between the depths.
        centres = self._mesh.centres(self._mesh.cells)[:, self._states]
        cover[tuple(map(_interval, self._cuts, centres.T))] = True
        return cover


def _axis(mesh: Mesh, k: int, lines: Floats) -> Floats:
    """The mesh's own lines if its nodes lie on them, or else nodes spaced as its cells are wide."""
    places = mesh.points[:, k]
    nearest_lines = lines[middles(lines).searchsorted(places)]
    is_on_a_line = abs(places - nearest_lines) < ROUND_OFF * mesh.extent[k]
    if len(lines) >= LEAST_NODES and is_on_a_line.mean() > ON_LINES:
        return lines

    corners = places[mesh.cells]
    quantiles = np.quantile(corners.mean(1), np.linspace(0, 1, 200))
    cuts = np.unique(np.r_[quantiles, mesh.bounds[:, k]])
    first = _interval(cuts, corners.min(1))
    last = _interval(cuts, corners.max(1))

    def spanning(weights: Floats) -> Floats:
        """The sum over the cells that reach into each interval."""
        changes = np.bincount(first, weights, len(cuts)) - np.bincount(last + 1, weights, len(cuts))
        return changes.cumsum()[:-1]

    mean_widths = spanning(np.ptp(corners, axis=1)) / spanning(np.ones(len(corners)))
    cells_so_far = np.r_[0, np.cumsum(np.diff(cuts) / (COARSER * mean_widths))]
    count = max(round(cells_so_far[-1]) + 1, LEAST_NODES)
    return np.interp(np.linspace(0, cells_so_far[-1], count), cells_so_far, cuts)


def _interval(axis: Floats, places: Floats) -> np.ndarray:
    return axis[1:-1].searchsorted(places, "right")
