"""Meshes whose inner nodes lie on a graded lattice.

Inputs and noises usually act along the states' axes. On a lattice the diagonal edges then
carry no weight, and the control cannot leak into a direction that has no actuator.
"""

import itertools
import math
from collections import defaultdict

import numpy as np
from scipy.spatial import KDTree

from fem_memhorn.geometry import tensor_points
from fem_memhorn.mesh.geometry.domain.delaunay import WallsCross, constrained_delaunay, noded
from fem_memhorn.mesh.geometry.domain.flat_cells import are_flat
from fem_memhorn.mesh.geometry.domain.seams import cut
from fem_memhorn.mesh.geometry.mesh import SAME_PLACE, Mesh
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline

# In lattice spacings, so that no cell is a sliver.
WALL_GAP = 0.25  # between two nodes of a wall
INNER_GAP = 0.45  # between a wall's node and an inner one


def fitted_triangles(outline: Mesh, kept: Ints, axes: list[Floats], metric: Floats) -> Mesh | None:
    """Constrained Delaunay triangles on the lattice and the points where it crosses the walls.

    The outline's corners and its `kept` nodes are nodes too. None if the triangles do not give its shape.
    """
    walls, edges = _wall_nodes(outline, kept, axes)
    lattice = tensor_points(axes)
    gaps, _ = KDTree(_in_spacings(walls, axes)).query(_in_spacings(lattice, axes), distance_upper_bound=1)
    points = np.vstack([walls, lattice[(gaps > INNER_GAP) & outline.contains(lattice)]])
    # Where Σ is the identity, Delaunay triangles give every edge a rate that is not negative.
    whitened = (points - outline.bounds.mean(0)) @ np.linalg.inv(np.linalg.cholesky(metric)).T
    # A faint shear settles the choice of diagonal.
    whitened[:, 0] -= 1e-7 * whitened[:, 1] * np.ptp(whitened[:, 0]) / np.ptp(whitened, axis=0).max()
    try:
        cells = constrained_delaunay(whitened, edges)
    except WallsCross:
        return None
    check_deadline()
    parted = cut(Mesh(points, cells[outline.contains(points[cells].mean(1))]), edges)
    mesh = Mesh.of_used_points(parted.points, parted.cells)
    has_the_area = math.isclose(mesh.volumes.sum(), outline.volumes.sum(), rel_tol=1e-6)
    has_the_walls = math.isclose(mesh.wall_areas.sum(), outline.wall_areas.sum(), rel_tol=1e-6)
    return mesh if has_the_area and has_the_walls and not are_flat(mesh).any() else None


def straight_walls(outline: Mesh, kept: Ints) -> Ints:
    """The outline's walls, with those that lie on one line joined, unless they meet at a node to be `kept`."""
    links: dict[int, list[int]] = defaultdict(list)
    for a, b in outline.walls.tolist():
        links[a].append(b)
        links[b].append(a)
    unit = outline.in_unit_box(outline.points)
    for node in np.setdiff1d(list(links), kept).tolist():
        a, b = links[node][:2]
        to_a, to_b = unit[[a, b]] - unit[node]
        is_straight = abs(to_a[0] * to_b[1] - to_a[1] * to_b[0]) < -SAME_PLACE * (to_a @ to_b)
        if is_straight and len(links[node]) == 2:
            links[a][links[a].index(node)] = b
            links[b][links[b].index(node)] = a
            del links[node]
    return np.array([(a, b) for a, ends in links.items() for b in ends if a < b])


def _wall_nodes(outline: Mesh, kept: Ints, axes: list[Floats]) -> tuple[Floats, Ints]:
    """The corners and the lattice's crossings, and the edges that join them. Both sides of a thin wall share them."""
    walls = noded(outline.points, straight_walls(outline, kept))
    corners, numbers = np.unique(np.unique(walls, axis=0), return_inverse=True)
    points = list(outline.points[corners])
    edges: list[tuple[int, int]] = []
    for start, end in numbers.reshape(-1, 2).tolist():
        crossings = _crossings(points[start], points[end], axes)
        chain = [start, *range(len(points), len(points) + len(crossings)), end]
        edges += itertools.pairwise(chain)
        points += crossings
    return np.array(points), np.array(edges)


def _crossings(start: Floats, end: Floats, axes: list[Floats]) -> list[Floats]:
    """Where a wall crosses the lattice's lines, in order, less those too near the one before or the wall's ends."""
    side = end - start
    moving = [k for k, axis in enumerate(axes) if abs(side[k]) > 1e-12 * np.ptp(axis)]
    shares = np.sort(np.concatenate([(axes[k] - start[k]) / side[k] for k in moving]))
    points = start + np.r_[0, shares[(shares > 0) & (shares < 1)], 1][:, None] * side
    last_kept, *places, last = _in_spacings(points, axes).tolist()
    kept = []
    for point, place in zip(points[1:-1], places, strict=True):
        if min(math.dist(place, last_kept), math.dist(place, last)) > WALL_GAP:
            kept.append(point)
            last_kept = place
    return kept


def _in_spacings(points: Floats, axes: list[Floats]) -> Floats:
    return np.stack([np.interp(x, axis, np.arange(len(axis))) for x, axis in zip(points.T, axes, strict=True)], 1)
