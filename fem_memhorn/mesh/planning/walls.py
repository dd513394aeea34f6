"""Whether a domain's walls spoil the second order of the error."""

import math

import numpy as np
from scipy.spatial import ConvexHull

from fem_memhorn.mesh.geometry.mesh import Mesh, edges_of
from fem_memhorn.runtime.arrays import Ints

CORNER = 0.7  # radians between two faces of a wall; those of a curved one differ by less
DENT = 1e-3  # of the volume: a smaller one is the faceting of a curved wall


def has_rough_walls(outline: Mesh) -> bool:
    """Inward corners put kinks in S. Tetrahedra follow a curved hole smoothly, but a lattice meets it by chance."""
    if outline.has_thin_walls:
        return True
    if _is_convex(outline):
        return False
    return outline.dim == 2 or _has_inward_edge(outline)


def _is_convex(outline: Mesh) -> bool:
    hull = ConvexHull(outline.in_unit_box(outline.points))
    hull_volume = hull.volume * outline.extent.prod()
    return bool(outline.volumes.sum() > (1 - DENT) * hull_volume)


def _has_inward_edge(outline: Mesh) -> bool:
    first, second = _adjoining(outline.walls)
    normals = outline.wall_normals
    centres = outline.centres(outline.walls)
    is_inward = np.vecdot(normals[first], centres[second] - centres[first]) > 0
    is_sharp = np.vecdot(normals[first], normals[second]) < math.cos(CORNER)
    return bool((is_inward & is_sharp).any())


def _adjoining(triangles: Ints) -> tuple[Ints, Ints]:
    """The pairs of triangles that share an edge."""
    _, directed_edges = edges_of(triangles)
    edges = (directed_edges[:, [0, 1, 3]] // 2).ravel()  # from corner 0 to 1, 0 to 2, and 1 to 2
    order = np.argsort(edges, kind="stable")
    twins = np.flatnonzero(np.diff(edges[order]) == 0)
    return order[twins] // 3, order[twins + 1] // 3
