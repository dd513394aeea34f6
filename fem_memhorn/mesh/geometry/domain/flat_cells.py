"""Repairing cells of no volume, as Gmsh leaves on the flat faces of CAD parts."""

import itertools

import numpy as np

from fem_memhorn.mesh.geometry.domain.seams import with_nodes_merged
from fem_memhorn.mesh.geometry.facets import area_normals
from fem_memhorn.mesh.geometry.mesh import SAME_PLACE, Mesh
from fem_memhorn.runtime.arrays import Flags, Floats, Ints

FLAT = 1e-9  # a cell's height over its longest edge; those of a boundary layer are far higher
LIFTS = (0.1, 0.01, 0.001)  # of its shortest edge: by how much a corner is moved, if the cells round it allow


def are_flat(mesh: Mesh) -> Flags:
    longest = _edge_lengths(mesh).max(1)
    widest = _facet_areas(mesh).max(1)
    return np.asarray(mesh.volumes / mesh.extent.prod() <= FLAT * longest * widest)


def repaired(mesh: Mesh) -> tuple[Mesh, Ints]:
    """With as few flat cells as can be, and the number that each cell had before."""
    sources = np.arange(len(mesh.cells))
    if not are_flat(mesh).any():
        return mesh, sources
    mesh = _collapsed(mesh)
    while True:  # peeling one layer may bare another
        is_kept = ~_are_needless(mesh)
        if is_kept.all() or not is_kept.any():
            return _lifted(mesh, are_flat(mesh)), sources
        mesh = Mesh.of_used_points(mesh.points, mesh.cells[is_kept])
        sources = sources[is_kept]


def _collapsed(mesh: Mesh) -> Mesh:
    """With one node for both ends of each edge of no length."""
    cells, edges = np.nonzero(are_flat(mesh)[:, None] & (_edge_lengths(mesh) < SAME_PLACE))
    first, second = mesh.cells[cells[:, None], _edges(mesh.dim)[edges]].T
    return with_nodes_merged(mesh, first, second)


def _are_needless(mesh: Mesh) -> Flags:
    """The cells that repeat a node; or else those that lie flat on a wall, so that one whole side of them is wall."""
    repeats_a_node = ~np.diff(np.sort(mesh.cells, axis=1), axis=1).all(1)
    if repeats_a_node.any():
        return np.asarray(repeats_a_node)
    areas = _facet_areas(mesh)
    on_walls = (areas * (mesh.neighbours < 0)).sum(1)
    return np.asarray(are_flat(mesh) & (on_walls >= 0.499 * areas.sum(1)))


def _lifted(mesh: Mesh, is_flat: Flags) -> Mesh:
    """With a corner of each moved off its plane, away from the cell on the other side."""
    points = mesh.in_unit_box(mesh.points)
    moves = np.zeros_like(points)
    is_on_a_wall = np.isin(mesh.cells, mesh.walls)
    shortest = _edge_lengths(mesh).min(1)
    for cell in np.flatnonzero(is_flat):
        corners = np.argsort(is_on_a_wall[cell], kind="stable")  # moving an inner node leaves the shape alone
        for lift, corner in itertools.product(LIFTS, corners):
            across = mesh.neighbours[cell, corner]
            if across < 0 or is_flat[across] or (is_on_a_wall[cell, corner] and lift > LIFTS[-1]):
                continue
            node = mesh.cells[cell, corner]
            base = points[np.delete(mesh.cells[cell], corner)]
            (normal,) = area_normals(base[None])
            normal *= np.sign(normal @ (base[0] - points[mesh.cells[across]].mean(0))) / np.linalg.norm(normal)
            move = lift * shortest[cell] * normal
            around = mesh.cells[(mesh.cells == node).any(1) & ~is_flat]
            before = (points + moves)[around]
            after = before + (around == node)[..., None] * move
            if (_signed_volumes(after) / _signed_volumes(before) > 0.5).all():
                moves[node] += move
                break
    return Mesh(mesh.points + moves * mesh.extent, mesh.cells)


def _signed_volumes(corners: Floats) -> Floats:
    return np.asarray(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def _edges(dim: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(dim + 1), 2)))


def _edge_lengths(mesh: Mesh) -> Floats:
    """Here all sizes are in units of the bounding box, since the states may have unlike units."""
    corners = mesh.in_unit_box(mesh.points)[mesh.cells]
    first, second = _edges(mesh.dim).T
    return np.asarray(np.linalg.norm(corners[:, first] - corners[:, second], axis=2))


def _facet_areas(mesh: Mesh) -> Floats:
    corners = mesh.in_unit_box(mesh.points)[mesh.facets()]
    return np.asarray(np.linalg.norm(area_normals(corners), axis=1).reshape(mesh.cells.shape))
