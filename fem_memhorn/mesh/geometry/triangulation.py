"""Meshes whose inner nodes lie on a graded lattice.

Inputs and noises usually act along the states' axes. On a lattice the diagonal edges then
carry no weight, and the control cannot leak into a direction that has no actuator.
"""

import itertools
import math
from collections import defaultdict

import numpy as np
from scipy.spatial import KDTree

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import tensor_points
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import Floats

# In lattice spacings: the least gap between two wall nodes, and between a wall node and an inner one.
WALL_GAP, INNER_GAP = 0.25, 0.45


def fitted_triangles(outline: Mesh, axes: list[Floats], metric: Floats) -> Mesh:
    """Gmsh's constrained Delaunay triangles on the lattice and the points where it crosses the walls."""
    # Here, so that pictures can use the lattices above where Gmsh is not installed.
    import gmsh

    from fem_memhorn.mesh.geometry.meshing.session import session

    walls, edges = _wall_nodes(outline, axes)
    inner = tensor_points(axes)
    gaps, _ = KDTree(_in_spacings(walls, axes)).query(_in_spacings(inner, axes), distance_upper_bound=1)
    points = np.vstack([walls, inner[(gaps > INNER_GAP) & outline.contains(inner)]])
    # Where Σ is the identity, Delaunay triangles give every edge a rate that is not negative.
    whitened = (points - outline.bounds.mean(0)) @ np.linalg.inv(np.linalg.cholesky(metric)).T
    # A faint shear settles the choice of diagonal, and far corners keep the walls off the hull.
    whitened[:, 0] -= 1e-7 * whitened[:, 1] * np.ptp(whitened[:, 0]) / np.ptp(whitened, axis=0).max()
    framed = np.vstack([whitened / abs(whitened).max(), [[-3, -3], [3, -3], [3, 3], [-3, 3]]])
    with session():
        cells = gmsh.algorithm.triangulate(framed.ravel(), np.ravel(edges) + 1).astype(int).reshape(-1, 3) - 1
    cells = cells[cells.max(1) < len(points)]
    mesh = Mesh.of_used_points(points, cells[outline.contains(points[cells].mean(1))])
    if not math.isclose(mesh.volumes.sum(), outline.volumes.sum(), rel_tol=1e-6) or mesh.volumes.min() <= 0:
        raise InputError("domain: its walls cross or touch each other, so it cannot be meshed")
    return mesh


def _in_spacings(points: Floats, axes: list[Floats]) -> Floats:
    return np.stack([np.interp(x, axis, np.arange(len(axis))) for x, axis in zip(points.T, axes, strict=True)], 1)


def _straight_walls(outline: Mesh) -> list[tuple[int, int]]:
    """The outline's boundary edges, with those that lie on one line joined."""
    links: dict[int, list[int]] = defaultdict(list)
    for a, b in outline.walls.tolist():
        links[a].append(b)
        links[b].append(a)
    unit = (outline.points - outline.bounds[0]) / outline.extent
    for node, ends in list(links.items()):
        if len(ends) == 2:
            (a, b), (u, v) = ends, unit[ends] - unit[node]
            if abs(u[0] * v[1] - u[1] * v[0]) < -1e-8 * (u @ v):
                links[a][links[a].index(node)], links[b][links[b].index(node)] = b, a
                del links[node]
    return [(a, b) for a, ends in links.items() for b in ends if a < b]


def _wall_nodes(outline: Mesh, axes: list[Floats]) -> tuple[Floats, list[tuple[int, int]]]:
    """The corners and the lattice's crossings, and the edges that join them along the walls."""
    walls = _straight_walls(outline)
    numbers = {corner: index for index, corner in enumerate(np.unique(walls).tolist())}
    points = list(outline.points[list(numbers)])
    edges: list[tuple[int, int]] = []
    for a, b in walls:
        start, side = outline.points[a], outline.points[b] - outline.points[a]
        moving = [k for k in range(2) if abs(side[k]) > 1e-12 * outline.extent[k]]
        shares = np.sort(np.concatenate([(axes[k] - start[k]) / side[k] for k in moving]))
        crossings = start + np.r_[0, shares[(shares > 0) & (shares < 1)], 1][:, None] * side
        places, chain, last = _in_spacings(crossings, axes).tolist(), [numbers[a]], 0
        for i in range(1, len(places) - 1):
            if min(math.dist(places[i], places[last]), math.dist(places[i], places[-1])) > WALL_GAP:
                chain.append(len(points))
                points.append(crossings[i])
                last = i
        edges += itertools.pairwise([*chain, numbers[b]])
    return np.array(points), edges
