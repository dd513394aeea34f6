"""Whether cells from Gmsh make one domain, and joining parts that touch without sharing nodes."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_memhorn.errors import InputError
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.model import MAX_NODES
from fem_memhorn.runtime.arrays import Floats, Ints

SAME_PLACE = 1e-8  # of the bounding box
SAMPLED_CELLS = 100_000


def checked_mesh(points: Floats, cells: Ints, dim: int) -> Mesh:
    whole = Mesh.of_used_points(points, cells)
    if len(whole.points) > MAX_NODES:
        raise InputError(f"has more than the limit of {MAX_NODES:,} nodes")
    if not np.isfinite(whole.points).all():
        raise InputError("has a node that is NaN or infinite")
    if whole.extent[dim:].sum() > 1e-9 * whole.extent.max():
        raise InputError("is a surface in space; two states need one that lies in the x-y plane")
    mesh = Mesh(whole.points[:, :dim], whole.cells)
    if not mesh.volumes.min() > 1e-18 * mesh.extent.prod():
        raise InputError("has cells of no size")
    return mesh


def count_pieces(mesh: Mesh) -> int:
    cell, side = np.nonzero(mesh.neighbours >= 0)
    links = coo_array((np.ones(len(cell)), (cell, mesh.neighbours[cell, side])), (len(mesh.cells),) * 2)
    return int(connected_components(links, directed=False)[0])


def overlap(mesh: Mesh) -> Floats | None:
    """A point that lies well inside two cells."""
    sampled = np.arange(0, len(mesh.cells), 1 + len(mesh.cells) // SAMPLED_CELLS)
    centres = mesh.points[mesh.cells[sampled]].mean(1)
    found, weights = mesh.locate(centres)
    twice = (found >= 0) & (found != sampled) & (weights.min(1) > 0.01)
    return centres[twice.argmax()] if twice.any() else None


def has_seams(mesh: Mesh) -> bool:
    """Whether some wall has the domain on both sides."""
    cell, _ = np.nonzero(mesh.neighbours < 0)
    middles = mesh.points[mesh.walls].mean(1)
    outward = middles - mesh.points[mesh.cells[cell]].mean(1)
    return bool(mesh.contains(middles + 1e-5 * outward).any())


def welded(mesh: Mesh) -> Mesh:
    """The mesh with wall nodes at the same place made one."""
    nodes = np.unique(mesh.walls)
    tree = KDTree((mesh.points[nodes] - mesh.bounds[0]) / mesh.extent)
    pairs = nodes[tree.query_pairs(SAME_PLACE, output_type="ndarray")]
    numbers = np.arange(len(mesh.points))
    np.minimum.at(numbers, pairs.max(1), pairs.min(1))
    return Mesh.of_used_points(mesh.points, numbers[mesh.cells])


def distinct(cells: Ints) -> Ints:
    """Version 2.2 files repeat a cell for each physical group that it is in."""
    _, first = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)
    return cells[np.sort(first)]
