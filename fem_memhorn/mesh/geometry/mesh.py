"""A mesh of triangles or tetrahedra, whole, as two arrays."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.geometry import tensor_points
from fem_memhorn.mesh.geometry import kernels
from fem_memhorn.runtime.arrays import Flags, Floats, Ints

_SLOTS = 2**14


class Mesh:
    def __init__(self, points: Floats, cells: Ints) -> None:
        self.points = np.ascontiguousarray(points, float)
        self.cells = np.ascontiguousarray(cells, np.int64)
        self.dim: int = self.points.shape[1]
        self.bounds: Floats = np.array([self.points.min(0), self.points.max(0)])
        self.extent: Floats = self.bounds[1] - self.bounds[0]

    @classmethod
    def of_used_points(cls, points: Floats, cells: Ints) -> "Mesh":
        is_used = np.bincount(cells.ravel(), minlength=len(points)) > 0
        return cls(points[is_used], (np.cumsum(is_used) - 1)[cells])

    @cached_property
    def volumes(self) -> Floats:
        return abs(np.linalg.det(self._sides())) / math.factorial(self.dim)

    @cached_property
    def hat_volumes(self) -> Floats:
        """The integral of each node's hat function."""
        return np.bincount(self.cells.ravel(), self.volumes.repeat(self.dim + 1)) / (self.dim + 1)

    def even_axes(self, counts: ArrayLike) -> list[Floats]:
        """That many evenly spaced points along each side of the bounding box."""
        sides = zip(self.bounds.T, np.broadcast_to(counts, self.dim), strict=True)
        return [np.linspace(low, high, int(count)) for (low, high), count in sides]

    def oriented_cells(self) -> Ints:
        """The cells with their vertices in right-handed order."""
        swapped = self.cells[:, [1, 0, *range(2, self.dim + 1)]]
        return np.where(np.linalg.det(self._sides())[:, None] > 0, self.cells, swapped)

    @cached_property
    def is_box(self) -> bool:
        return math.isclose(self.volumes.sum(), self.extent.prod(), rel_tol=1e-9)

    @cached_property
    def neighbours(self) -> Ints:
        """The cell across from each vertex of each cell; -1 at a wall."""
        facets = np.sort(self._facets(), axis=1)
        order = np.lexsort([facets[:, 0], facets[:, 1:] @ len(self.points) ** np.arange(self.dim - 1)])
        twin = np.flatnonzero((facets[order[1:]] == facets[order[:-1]]).all(1))
        across = np.full(len(facets), -1)
        across[order[twin]], across[order[twin + 1]] = order[twin + 1], order[twin]
        return (across // (self.dim + 1)).reshape(self.cells.shape)

    @cached_property
    def walls(self) -> Ints:
        """The vertices of each boundary facet."""
        return self._facets()[self.neighbours.ravel() < 0]

    def locate(self, x: Floats) -> tuple[Ints, Floats]:
        """The cell of each point (-1 outside) and its barycentric coordinates."""
        return kernels.locate(_plain(x), self.bounds, *self._buckets, self._frames, self._ways)

    def contains(self, x: Floats) -> Flags:
        return self.locate(x)[0] >= 0

    def locate_nearest(self, x: Floats) -> tuple[Ints, Floats]:
        """As `locate`, with a point outside moved to the nearest wall."""
        cells, weights = self.locate(x)
        if cells.min(initial=0) < 0:
            lost = np.flatnonzero(cells < 0)
            cells[lost], weights[lost] = self.locate(np.clip(x[lost], *self.bounds))
            lost = lost[cells[lost] < 0]
            if len(lost):
                cells[lost], weights[lost] = self._nearest_wall(x[lost])
        return cells, weights

    def prepare_for_points_outside(self) -> None:
        """Build now what `locate_nearest` would build for the first such point. A box needs nothing."""
        if not self.is_box:
            self._nearest_wall(self.bounds[:1])

    def interpolate(self, values: Floats, located: tuple[Ints, Floats]) -> Floats:
        """Nodal values at located points; zero outside."""
        columns = _plain(values).reshape(len(values), -1)
        return kernels.blend(self.cells, *located, columns, columns, 0.0).reshape(-1, *values.shape[1:])

    def move(self, x: Floats, steps: Floats, diffusion: Floats) -> Floats:
        """x + steps, reflected along the conormal at every wall met on the way."""
        ends = x + steps
        if self.is_box:
            sides = zip(ends.T, *self.bounds, strict=True)
            near = np.flatnonzero(np.any([(column < low) | (column > high) for column, low, high in sides], axis=0))
        else:
            tiles = ((x - self.bounds[0]) * (len(self._clearances) / self.extent)).astype(int).T
            room = self._clearances.take(np.ravel_multi_index(tuple(tiles), self._clearances.shape, "clip"))
            near = np.flatnonzero(steps**2 @ self.extent**-2 >= room**2)
        if not len(near):
            return ends
        diffusion = np.ascontiguousarray(diffusion[near] if len(diffusion) > 1 else diffusion)
        walked_on = self._box if self.is_box else self
        cells, _ = walked_on.locate_nearest(starts := x[near])
        walked = kernels.walk(starts, steps[near], cells, diffusion, walked_on._frames, walked_on.neighbours)
        ends[near] = np.clip(walked, *self.bounds)
        return ends

    def is_beyond_outer_walls(self, x: Floats) -> Flags:
        """The outer walls are those on the convex hull; the others are obstacles."""
        normals, offsets = self._hull[:, :-1], self._hull[:, -1]
        beyond: Flags = ((x - self.bounds[0]) / self.extent @ normals.T + offsets > 0).any(1)
        return beyond

    @cached_property
    def _ways(self) -> Ints:
        """Tetrahedra that follow no lattice share a bucket with a hundred others, so there a walk is quicker."""
        return self.neighbours if self.dim == 3 and not self.is_box else np.zeros((0, 4), np.int64)

    @cached_property
    def _box(self) -> "Mesh":
        """The bounding box in a few cells, which a step crosses at once."""
        return lattice_simplices(list(self.bounds.T))

    @cached_property
    def _hull(self) -> Floats:
        from scipy.spatial import ConvexHull

        hull = ConvexHull((self.points[np.unique(self.walls)] - self.bounds[0]) / self.extent)
        return np.unique(hull.equations.round(12), axis=0)

    def _sides(self) -> Floats:
        return self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]

    def _facets(self) -> Ints:
        others = [[j for j in range(self.dim + 1) if j != i] for i in range(self.dim + 1)]
        return self.cells[:, others].reshape(-1, self.dim)

    @cached_property
    def _frames(self) -> Floats:
        return np.ascontiguousarray(np.hstack([self.points[self.cells[:, :1]], np.linalg.inv(self._sides()).mT]))

    @cached_property
    def _buckets(self) -> tuple[Ints, Ints, Ints, Ints]:
        """A grid cut at quantiles of the nodes, so that graded meshes get few cells a bucket."""
        slots = np.minimum((self.points - self.bounds[0]) * (_SLOTS / self.extent), _SLOTS - 1).astype(int)
        pieces = math.ceil(1.5 * len(self.points) ** (1 / self.dim))
        tables = np.empty((self.dim, _SLOTS), np.int64)
        first, last = np.zeros((2, len(self.cells), 3), np.int64)
        shape = np.ones(3, np.int64)
        for k, column in enumerate(slots.T):
            lines = np.unique(column)
            if len(lines) > 3 * pieces:
                lines = np.unique(np.sort(column)[:: max(1, len(column) // pieces)])
            tables[k] = np.searchsorted(lines, np.arange(_SLOTS), side="right") - 1
            spans = tables[k][column][self.cells]
            first[:, k], last[:, k], shape[k] = spans.min(1), spans.max(1), tables[k, -1] + 1
        starts, members = kernels.fill_buckets(first, last, shape)
        return tables, shape, starts, members

    @cached_property
    def _wall_tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points[self.walls].mean(1) / self.extent)

    @cached_property
    def _clearances(self) -> Floats:
        """For even tiles of the bounding box, and in its units, a distance within which there is no wall."""
        shape = (round(2 ** (14 / self.dim)),) * self.dim
        corners = self.points[self.walls] / self.extent
        reach = np.linalg.norm(corners - corners.mean(1, keepdims=True), axis=2).max()
        centres = (np.indices(shape).reshape(self.dim, -1).T + 0.5) / shape[0] + self.bounds[0] / self.extent
        distances: Floats = self._wall_tree.query(centres)[0] - reach - math.sqrt(self.dim) / 2 / shape[0]
        return np.maximum(distances, 0).reshape(shape)

    def _nearest_wall(self, x: Floats) -> tuple[Ints, Floats]:
        """Project on the nearby facets and their edges, in units of the bounding box."""
        y = x / self.extent
        _, nearby = self._wall_tree.query(y, k=min(16, len(self.walls)))
        corners = self.points[self.walls[nearby]] / self.extent
        candidates = []
        for i, j in itertools.combinations(range(self.dim), 2):
            start, side = corners[:, :, i], corners[:, :, j] - corners[:, :, i]
            along = np.vecdot(y[:, None] - start, side) / np.vecdot(side, side)
            candidates.append(start + along.clip(0, 1)[..., None] * side)
        if self.dim == 3:
            sides = corners[:, :, 1:] - corners[:, :, :1]
            local = np.linalg.solve(sides @ sides.mT, sides @ (y[:, None] - corners[:, :, 0])[..., None])
            within = (local.min(2) >= 0) & (local.sum(2) <= 1)
            candidates.append(np.where(within, corners[:, :, 0] + (local * sides).sum(2), candidates[0]))
        feet, rows = np.concatenate(candidates, axis=1), np.arange(len(x))
        best = np.linalg.norm(feet - y[:, None], axis=2).argmin(1)
        cells = np.nonzero(self.neighbours < 0)[0][nearby[rows, best % nearby.shape[1]]]
        frames = self._frames[cells]
        rest = np.einsum("kij,kj->ki", frames[:, 1:], feet[rows, best] * self.extent - frames[:, 0])
        return cells, np.c_[1 - rest.sum(1), rest]


def _plain(values: Floats) -> Floats:
    """Numba would compile anew for an array that is read-only, unaligned or strided."""
    values = np.asarray(values, float)
    return values if values.flags.carray else values.copy()


def lattice_simplices(axes: list[Floats]) -> Mesh:
    """Kuhn's split of each lattice cell: one simplex for each order of the axes."""
    shape = [len(axis) for axis in axes]
    corners = np.arange(math.prod(shape)).reshape(shape)[(slice(-1),) * len(shape)].ravel()
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    return Mesh(tensor_points(axes), (corners[:, None, None] + paths).reshape(-1, len(shape) + 1))


def edges_of(cells: np.ndarray) -> tuple[Ints, Ints]:
    """The distinct edges, and for each cell and each ordered pair of its corners, 2 × their edge + its direction."""
    first, second = cells[:, np.argwhere(~np.eye(cells.shape[1], dtype=bool)).T].astype(np.int64).swapaxes(0, 1)
    keys = np.minimum(first, second) << 32 | np.maximum(first, second)
    distinct = np.unique(keys[first < second])
    return np.c_[distinct >> 32, distinct & 0xFFFFFFFF], 2 * distinct.searchsorted(keys) + (first > second)
