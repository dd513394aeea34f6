"""Seams: walls with the domain on both sides. Those between parts that merely touch are closed, and the rest kept."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_memhorn.mesh.geometry.mesh import SAME_PLACE, Mesh
from fem_memhorn.runtime.arrays import Flags, Floats, Ints


def components(count: int, first: Ints, second: Ints) -> Ints:
    """A label for each of `count` things, which is the same for those that the pairs link."""
    links = coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    labels: Ints = connected_components(links, directed=False)[1]
    return labels


def pieces_of(mesh: Mesh) -> Ints:
    """A label for each cell, which is the same for those that a path connects."""
    cells, sides = np.nonzero(mesh.neighbours >= 0)
    return components(len(mesh.cells), cells, mesh.neighbours[cells, sides])


def contacts(mesh: Mesh, parts: Ints) -> Flags:
    """Which of the mesh's walls lie between two `parts` that merely touch, and so share no facet anywhere."""
    count = parts.max() + 1
    cells, sides = np.nonzero(mesh.neighbours >= 0)
    sharing = np.unique(parts[cells] * count + parts[mesh.neighbours[cells, sides]])
    here = parts[mesh.wall_cells]
    behind = parts[mesh.cells_behind_walls]
    return np.asarray((mesh.cells_behind_walls >= 0) & (here != behind) & ~np.isin(here * count + behind, sharing))


def welded(mesh: Mesh, is_contact: Flags) -> Mesh | None:
    """With each of those walls joined to its twin. None if one has no twin, as the two sides have different nodes."""
    walls = mesh.walls[is_contact]
    corners = mesh.in_unit_box(mesh.points[walls])
    pairs = KDTree(corners.mean(1)).query_pairs(SAME_PLACE, output_type="ndarray")
    if len(np.unique(pairs)) < len(walls):
        return None
    first, second = pairs.T
    gaps = np.linalg.norm(corners[first][:, :, None] - corners[second][:, None], axis=3)
    twins = np.take_along_axis(walls[second], gaps.argmin(2), axis=1)
    return with_nodes_merged(mesh, walls[first].ravel(), twins.ravel())


def with_nodes_merged(mesh: Mesh, first: Ints, second: Ints) -> Mesh:
    labels = components(len(mesh.points), first, second)
    _, kept = np.unique(labels, return_index=True)
    return Mesh.of_used_points(mesh.points, kept[labels][mesh.cells])


def facets_at(mesh: Mesh, centres: Floats) -> Ints:
    """The vertices of the facets that have those centres."""
    facets = mesh.facets()
    distances, _ = KDTree(mesh.in_unit_box(centres)).query(
        mesh.in_unit_box(mesh.centres(facets)), distance_upper_bound=SAME_PLACE
    )
    return np.asarray(facets[np.isfinite(distances)])


def cut(mesh: Mesh, facets: Ints | None = None) -> Mesh:
    """With walls along those facets, and a copy of a node for each group of its cells that walls set apart.

    That also parts cells which share only a corner, as where obstacles touch. Mass would leak through a shared node.
    """
    facets = np.zeros((0, mesh.dim), np.int64) if facets is None else facets
    is_cut = _are_among(mesh, facets) & (mesh.neighbours >= 0)
    parted = _with_nodes_doubled(mesh, is_cut)
    still_shared = mesh.facets()[(is_cut & (parted.neighbours >= 0)).ravel()]
    if not len(still_shared):
        return parted
    # All their nodes lie on the wall's free rim, so they need one more.
    for facet in np.unique(np.sort(still_shared, axis=1), axis=0):
        mesh, new_facets = _with_node_in(mesh, facet)
        facets = np.vstack([facets, new_facets])
    return _with_nodes_doubled(mesh, _are_among(mesh, facets))


def _are_among(mesh: Mesh, facets: Ints) -> Flags:
    """For each side of each cell."""
    own = mesh.facets()
    found = np.isin(own, facets).all(1)
    wanted = set(map(frozenset, facets.tolist()))
    found[found] = [frozenset(facet) in wanted for facet in own[found].tolist()]
    return np.asarray(found.reshape(mesh.cells.shape))


def _with_nodes_doubled(mesh: Mesh, is_cut: Flags) -> Mesh:
    is_open = (mesh.neighbours >= 0) & ~is_cut
    is_on_a_wall = np.isin(mesh.cells, mesh.facets()[~is_open.ravel()])
    # Each corner of a cell is linked to the same node's corner in the cells across the open sides that hold it.
    holds_corner = ~np.eye(mesh.dim + 1, dtype=bool)
    cells, corners, sides = np.nonzero(is_on_a_wall[:, :, None] & is_open[:, None, :] & holds_corner)
    across = mesh.neighbours[cells, sides]
    corners_across = (mesh.cells[across] == mesh.cells[cells, corners, None]).argmax(1)
    width = mesh.dim + 1
    groups = components(mesh.cells.size, cells * width + corners, across * width + corners_across)

    _, first_corners, groups = np.unique(groups[is_on_a_wall.ravel()], return_index=True, return_inverse=True)
    nodes = mesh.cells[is_on_a_wall][first_corners]
    needs_a_copy = np.ones(len(nodes), bool)
    needs_a_copy[np.unique(nodes, return_index=True)[1]] = False
    if not needs_a_copy.any():
        return mesh
    points = np.vstack([mesh.points, mesh.points[nodes[needs_a_copy]]])
    nodes[needs_a_copy] = np.arange(len(mesh.points), len(points))
    new_cells = mesh.cells.copy()
    new_cells[is_on_a_wall] = nodes[groups]
    return Mesh(points, new_cells)


def _with_node_in(mesh: Mesh, facet: Ints) -> tuple[Mesh, Ints]:
    """With a node at the facet's centre, and the facets that take its place."""
    node = len(mesh.points)
    is_beside = np.isin(mesh.cells, facet).sum(1) == mesh.dim
    beside = mesh.cells[is_beside]
    parts = [np.where(beside == corner, node, beside) for corner in facet]
    points = np.vstack([mesh.points, mesh.points[facet].mean(0)])
    new_facets = np.array([np.where(facet == corner, node, facet) for corner in facet])
    return Mesh(points, np.vstack([mesh.cells[~is_beside], *parts])), new_facets
