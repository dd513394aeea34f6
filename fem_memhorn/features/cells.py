"""The cells of a frame or a mesh that an edge cuts, with points that fill them."""

import functools
import itertools
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.ndimage import grey_erosion, maximum_filter
from scipy.sparse import csr_array

from fem_memhorn.arrays import Flags, Floats, Ints
from fem_memhorn.features.edges import Field, columns
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.geometry.mesh import Mesh

CUT = 0.1  # of a function's range in a cell: an edge leaves at least four times this beyond the best linear fit
FLAT = 1e-6  # of its size; a lesser range is round-off
RAMP = 4.0  # λ, in the first cell beyond a cliff: that adds 2% of a cell to φ
BATCH = 4096  # cells that are sampled at once
# Generators of lattice rules, whose points are evenly spread along every axis.
_RULES = {True: (13, (1, 5, 3, 2)), False: (89, (1, 34, 23, 12))}


@dataclass
class Cut:
    """Row k of `shares` makes the mean around node `nodes[k]` from values at the `points`."""

    nodes: Ints
    points: Floats
    shares: csr_array


class Cells(Protocol):
    points: Floats  # the nodes

    def cut_by(self, field: Field) -> Cut: ...

    def eased(self, costs: Floats, nodes: Ints, lam: float) -> Floats:
        """The costs, with the cliffs at those nodes no steeper than the scheme can bear."""


@functools.cache
def cube_points(dim: int, few: bool) -> Floats:
    count, generator = _RULES[few]
    return (np.outer(np.arange(count) - count // 2, generator[:dim]) / count + 0.5) % 1


class BoxCells:
    """The own cells of some nodes of a lattice. `fold` brings points into the domain."""

    def __init__(self, layer: Layer, nodes: Ints, fold: Field) -> None:
        self._layer, self._nodes, self._fold = layer, nodes, fold
        self.points = fold(layer.points[nodes])

    def cut_by(self, field: Field) -> Cut:
        layer, dim = self._layer, len(self._layer.axes)
        corner = layer.in_cells(self._nodes, np.zeros(dim))
        frames = np.array([corner, *(layer.in_cells(self._nodes, unit) - corner for unit in np.eye(dim))])
        probes = np.vstack([list(itertools.product((0, 1), repeat=dim)), cube_points(dim, few=True)])
        probes, rule = (np.c_[np.ones(len(part)), part] for part in (probes, cube_points(dim, few=False)))
        nodes = np.flatnonzero(_is_cut(lambda x: field(self._fold(x)), probes, frames))
        points = np.tensordot(rule, frames[:, nodes], 1).reshape(-1, dim)
        rows = np.tile(np.arange(len(nodes)), len(rule))
        return Cut(nodes, self._fold(points), _shares(np.ones(len(rows)), rows, np.arange(len(rows)), len(nodes)))

    def eased(self, costs: Floats, nodes: Ints, lam: float) -> Floats:
        """High-order differences ring at a cliff. It rises as a parabola instead, as it would an instant earlier."""
        layer, is_near = self._layer, np.zeros(len(costs), bool)
        is_near[nodes] = True
        is_near = maximum_filter(is_near.reshape(layer.shape), 3)
        ramps = np.where(is_near, costs.reshape(layer.shape), np.inf)
        reach = np.sqrt(np.ptp(ramps[is_near]) / (RAMP * lam))
        for k, count in enumerate(layer.shape):
            away = np.arange(-(most := int(min(reach, count / 2))), most + 1)
            parabola = np.expand_dims(RAMP * lam * away**2, tuple(j for j in range(ramps.ndim) if j != k))
            ramps = grey_erosion(ramps, structure=-parabola, mode="wrap" if layer.periods[k] else "nearest")
        return np.minimum(costs, ramps.ravel())


class HatCells:
    """The simplices around some nodes of a mesh. Means are under each node's hat function."""

    def __init__(self, mesh: Mesh, nodes: Ints) -> None:
        self.points, numbers = mesh.points[nodes], np.full(len(mesh.points), -1)
        numbers[nodes] = np.arange(len(nodes))
        self._mesh, self._near = mesh, np.flatnonzero((numbers[mesh.cells] >= 0).any(1))
        self._numbers = numbers[mesh.cells[self._near]]

    def cut_by(self, field: Field) -> Cut:
        mesh, dim = self._mesh, self._mesh.dim
        corners = mesh.points[mesh.cells[self._near].T]
        probes = np.vstack([np.eye(dim + 1), (np.eye(dim + 1) + 1 / (dim + 1)) / 2])
        nodes = np.setdiff1d(self._numbers[_is_cut(field, probes, corners)], [-1])
        is_wanted = np.isin(self._numbers, nodes)
        cells = np.flatnonzero(is_wanted.any(1))
        rule = np.diff(np.sort(cube_points(dim, few=False)), prepend=0, append=1)
        points = np.tensordot(rule, corners[:, cells], 1).reshape(-1, dim).clip(*mesh.bounds)
        cell, corner = np.nonzero(is_wanted[cells])
        rows = np.tile(nodes.searchsorted(self._numbers[cells[cell], corner]), len(rule))
        places = np.arange(len(rule))[:, None] * len(cells) + cell
        weights = rule[:, corner] * mesh.volumes[self._near[cells[cell]]]
        return Cut(nodes, points, _shares(weights.ravel(), rows, places.ravel(), len(nodes)))

    def eased(self, costs: Floats, nodes: Ints, lam: float) -> Floats:
        return costs  # the scheme is monotone


def _is_cut(field: Field, probes: Floats, frames: Floats) -> Flags:
    """Each probe is a mix of a cell's `frames`. The corners are among them, so no straight edge slips between."""
    misfit, found = np.eye(len(probes)) - probes @ np.linalg.pinv(probes), []
    for first in range(0, frames.shape[1], BATCH):
        x = np.tensordot(probes, frames[:, first : first + BATCH], 1)
        values = columns(field, x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)
        high, low = values.max(0), values.min(0)
        allowed = CUT * (high - low) + FLAT * np.maximum(high, -low)
        found.append((abs(np.tensordot(misfit, values, 1)).max(0) > allowed).any(1))
    return np.concatenate(found)


def _shares(weights: Floats, rows: Ints, places: Ints, count: int) -> csr_array:
    shape = (count, places.max(initial=-1) + 1)
    return csr_array((weights / np.bincount(rows, weights, count)[rows], (rows, places)), shape)
