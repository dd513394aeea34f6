"""A mesh of triangles or tetrahedra, whole, as two arrays.

A wall of no thickness has its nodes twice, once for each side, so that no cell is the neighbour of one across it.
"""

import itertools
import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.geometry import tensor_points
from fem_memhorn.mesh.geometry import kernels
from fem_memhorn.mesh.geometry.facets import Facets, area_normals
from fem_memhorn.runtime.arrays import Flags, Floats, Ints

SAME_PLACE = 1e-8  # of the bounding box
NUDGE = 1e-5  # of a cell: clear of round-off, and far less than any wall that has a thickness
_SLOTS = 2**14  # even pieces of an axis, by which a point's bucket is looked up; and tiles of the bounding box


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

    def centres(self, simplices: Ints) -> Floats:
        """Of cells or of facets."""
        return np.asarray(self.points[simplices].mean(1))

    def in_unit_box(self, x: Floats) -> Floats:
        return (x - self.bounds[0]) / self.extent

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
        """Whether it fills its bounding box, with no wall inside."""
        return math.isclose(self.volumes.sum(), self.extent.prod(), rel_tol=1e-9) and not self._has_inner_walls()

    def facets(self) -> Ints:
        """The vertices of the facet across from each vertex of each cell, cell by cell."""
        others = [[j for j in range(self.dim + 1) if j != i] for i in range(self.dim + 1)]
        return self.cells[:, others].reshape(-1, self.dim)

    @cached_property
    def neighbours(self) -> Ints:
        """The cell across from each vertex of each cell; -1 at a wall."""
        corners = np.sort(self.facets(), axis=1)
        later_corners = corners[:, 1:] @ len(self.points) ** np.arange(self.dim - 1)
        order = np.lexsort([corners[:, 0], later_corners])
        twins = np.flatnonzero((corners[order[1:]] == corners[order[:-1]]).all(1))
        across = np.full(len(corners), -1)
        across[order[twins]] = order[twins + 1]
        across[order[twins + 1]] = order[twins]
        return (across // (self.dim + 1)).reshape(self.cells.shape)

    @cached_property
    def walls(self) -> Ints:
        """The vertices of each boundary facet."""
        return self.facets()[self.neighbours.ravel() < 0]

    @cached_property
    def wall_cells(self) -> Ints:
        """The cell that each of the `walls` bounds."""
        return np.nonzero(self.neighbours < 0)[0]

    @cached_property
    def wall_normals(self) -> Floats:
        """Outward, and of unit length."""
        normals = area_normals(self.points[self.walls])
        signs = np.sign(np.vecdot(normals, self._outward()))
        return np.asarray(normals * (signs / self.wall_areas)[:, None])

    @cached_property
    def wall_areas(self) -> Floats:
        """With two states, lengths."""
        return np.asarray(np.linalg.norm(area_normals(self.points[self.walls]), axis=1))

    @cached_property
    def cells_behind_walls(self) -> Ints:
        """For each of the `walls` that has no thickness, the cell on its other side; -1 for the others."""
        return self.locate(self.centres(self.walls) + NUDGE * self._outward())[0]

    @cached_property
    def has_thin_walls(self) -> bool:
        """Whether some wall has no thickness."""
        return not self.is_box and bool((self.cells_behind_walls >= 0).any())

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
                cells[lost], weights[lost] = self._locate_on_walls(x[lost])
        return cells, weights

    def locate_nodes(self, other: "Mesh") -> tuple[Ints, Floats]:
        """As `locate_nearest`, for another mesh's nodes. Those on a wall of no thickness stay on their own side."""
        x = other.points.copy()
        if self.has_thin_walls:
            # Far enough in to pass a curved wall's other facets too. S is flat across a wall, so little is lost.
            is_thin = other.cells_behind_walls >= 0
            inner = other.centres(other.cells[other.wall_cells[is_thin]])
            nodes = other.walls[is_thin]
            x[nodes] = 0.9 * x[nodes] + 0.1 * inner[:, None]
        return self.locate_nearest(x)

    def nearest_walls(self, x: Floats) -> tuple[Ints, Floats]:
        """Which of the `walls` is nearest to each point, in units of the bounding box, and its nearest point."""
        walls, feet = self._wall_facets.nearest(x / self.extent)
        return walls, feet * self.extent

    def prepare_for_points_outside(self) -> None:
        """Build now what `locate_nearest` would build for the first such point. A box needs nothing."""
        if not self.is_box:
            self.nearest_walls(self.bounds[:1])

    def interpolate(self, values: Floats, located: tuple[Ints, Floats]) -> Floats:
        """Nodal values at located points; zero outside."""
        columns = _plain(values).reshape(len(values), -1)
        return kernels.blend(self.cells, *located, columns, columns, 0.0).reshape(-1, *values.shape[1:])

    def move(self, x: Floats, steps: Floats, diffusion: Floats) -> Floats:
        """x + steps, reflected along the conormal at every wall met on the way."""
        ends = x + steps
        near = np.flatnonzero(self._may_meet_a_wall(x, steps, ends))
        if not len(near):
            return ends
        diffusion = np.ascontiguousarray(diffusion[near] if len(diffusion) > 1 else diffusion)
        walked_on = self._box if self.is_box else self
        starts = x[near]
        cells, _ = walked_on.locate_nearest(starts)
        walked = kernels.walk(starts, steps[near], cells, diffusion, walked_on._frames, walked_on.neighbours)
        ends[near] = np.clip(walked, *self.bounds)
        return ends

    def is_beyond_outer_walls(self, x: Floats) -> Flags:
        """The outer walls are those on the convex hull; the others are obstacles."""
        normals = self._hull[:, :-1]
        offsets = self._hull[:, -1]
        beyond: Flags = (self.in_unit_box(x) @ normals.T + offsets > 0).any(1)
        return beyond

    def _may_meet_a_wall(self, x: Floats, steps: Floats, ends: Floats) -> Flags:
        if self.is_box:
            sides = zip(ends.T, *self.bounds, strict=True)
            return np.asarray(np.any([(column < low) | (column > high) for column, low, high in sides], axis=0))
        tiles = ((x - self.bounds[0]) * (len(self._clearances) / self.extent)).astype(int).T
        room = self._clearances.take(np.ravel_multi_index(tuple(tiles), self._clearances.shape, "clip"))
        return np.asarray(steps**2 @ self.extent**-2 >= room**2)

    def _has_inner_walls(self) -> bool:
        """Of a mesh that fills its box, and far quicker than finding its walls.

        The gradient of a node's hat function sums to zero over its cells, but for a part along the normal of any wall.
        """
        later_gradients = self._frames[:, 1:] * self.volumes[:, None, None]
        gradients = np.hstack([-later_gradients.sum(1, keepdims=True), later_gradients]).reshape(-1, self.dim)
        is_between_sides = abs(self.in_unit_box(self.points) - 0.5) < 0.5 - SAME_PLACE
        for k, along_axis in enumerate(gradients.T):
            net = np.bincount(self.cells.ravel(), along_axis)
            gross = np.bincount(self.cells.ravel(), abs(along_axis))
            if (abs(net) > NUDGE * gross)[is_between_sides[:, k]].any():
                return True
        return False

    def _outward(self) -> Floats:
        """From the centre of each wall's cell to the wall's own."""
        return self.centres(self.walls) - self.centres(self.cells[self.wall_cells])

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

        hull = ConvexHull(self.in_unit_box(self.points[np.unique(self.walls)]))
        return np.unique(hull.equations.round(12), axis=0)

    def _sides(self) -> Floats:
        return self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]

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
            if len(lines) > 3 * pieces:  # the nodes follow no lattice
                lines = np.unique(np.sort(column)[:: max(1, len(column) // pieces)])
            tables[k] = np.searchsorted(lines, np.arange(_SLOTS), side="right") - 1
            spans = tables[k][column][self.cells]
            first[:, k] = spans.min(1)
            last[:, k] = spans.max(1)
            shape[k] = tables[k, -1] + 1
        starts, members = kernels.fill_buckets(first, last, shape)
        return tables, shape, starts, members

    @cached_property
    def _wall_facets(self) -> Facets:
        return Facets(self.points[self.walls] / self.extent)

    @cached_property
    def _clearances(self) -> Floats:
        """For even tiles of the bounding box, and in its units, a distance within which there is no wall."""
        from scipy.spatial import KDTree

        count = round(_SLOTS ** (1 / self.dim))
        shape = (count,) * self.dim
        tile_centres = (np.indices(shape).reshape(self.dim, -1).T + 0.5) / count
        tile_radius = math.sqrt(self.dim) / 2 / count
        corners = self.in_unit_box(self.points[self.walls])
        wall_centres = corners.mean(1)
        wall_radius = np.linalg.norm(corners - wall_centres[:, None], axis=2).max()
        distances, _ = KDTree(wall_centres).query(tile_centres)
        return np.asarray(np.maximum(distances - wall_radius - tile_radius, 0).reshape(shape))

    def _locate_on_walls(self, x: Floats) -> tuple[Ints, Floats]:
        walls, feet = self.nearest_walls(x)
        cells = self.wall_cells[walls]
        frames = self._frames[cells]
        later_weights = np.einsum("kij,kj->ki", frames[:, 1:], feet - frames[:, 0])
        return cells, np.c_[1 - later_weights.sum(1), later_weights]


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
    firsts, seconds = np.nonzero(~np.eye(cells.shape[1], dtype=bool))
    first = cells[:, firsts].astype(np.int64)
    second = cells[:, seconds].astype(np.int64)
    keys = np.minimum(first, second) << 32 | np.maximum(first, second)
    distinct = np.unique(keys[first < second])
    edges = np.c_[distinct >> 32, distinct & 0xFFFFFFFF]
    return edges, 2 * distinct.searchsorted(keys) + (first > second)
