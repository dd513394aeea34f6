"""Triangles for a plane shape whose walls touch each other, which Gmsh may fail to mesh, or to join."""

from collections.abc import Callable

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.mesh.geometry.domain.delaunay import WallsCross, constrained_delaunay, noded
from fem_memhorn.mesh.geometry.domain.meshing.messages import Reply, as_place
from fem_memhorn.mesh.geometry.domain.meshing.process import RecipeFailed
from fem_memhorn.mesh.geometry.domain.seams import cut
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import Flags, Floats, Ints


def overlap_error(x: Floats) -> InputError:
    return InputError(
        f"its parts overlap, as at {as_place(x)}. Cut a hole with BooleanDifference, or unite the parts with "
        "BooleanUnion or BooleanFragments"
    )


def filled_curves(reply: Reply) -> tuple[Mesh, Ints]:
    """A mesh of the surfaces whose curves alone were meshed, and the surface of each cell."""
    points = reply.points[:, :2]
    loops = [reply.facets[np.isin(reply.facet_entities, curves)] for curves in reply.boundaries]
    for segments in loops:
        ends, counts = np.unique(noded(points, segments), return_counts=True)
        if (counts % 2).any():
            raise InputError(
                f"cannot be meshed: a loop of curves is open at {as_place(points[ends[counts % 2 > 0][0]])}"
            )

    def part_at(x: Floats) -> Ints:
        is_inside = np.array([_are_enclosed(points[segments], x) for segments in loops])
        if (is_inside.sum(0) > 1).any():
            raise overlap_error(x[is_inside.sum(0).argmax()])
        return np.where(is_inside.any(0), is_inside.argmax(0), -1)

    return _filled(points, np.unique(np.vstack(loops), axis=0), np.zeros(0, np.int64), part_at)


def refilled(mesh: Mesh, parts: Ints) -> tuple[Mesh, Ints]:
    """The same nodes and parts, with the same edges on both sides of every seam."""
    cells, sides = np.nonzero((mesh.neighbours >= 0) & (parts[mesh.neighbours] != parts[:, None]))
    borders = mesh.facets().reshape(*mesh.cells.shape, 2)[cells, sides]
    segments = np.vstack([mesh.walls, np.unique(np.sort(borders, axis=1), axis=0)])
    inner = np.setdiff1d(mesh.cells, segments)
    return _filled(mesh.points, segments, inner, lambda x: np.append(parts, -1)[mesh.locate(x)[0]])


def _filled(points: Floats, segments: Ints, inner: Ints, part_at: Callable[[Floats], Ints]) -> tuple[Mesh, Ints]:
    """Where two of the segments coincide, there is a seam. `inner` points are kept. `part_at` gives -1 outside."""
    edges = noded(points, segments)
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    used = np.union1d(edges, inner)
    points = points[used]
    edges = used.searchsorted(edges)
    try:
        cells = constrained_delaunay(points, edges)
    except WallsCross as crossing:
        raise RecipeFailed(
            f"its walls cross near {as_place(points[crossing.point])}. Draw them apart, or cut one part from the other "
            'with BooleanDifference, after SetFactory("OpenCASCADE")'
        ) from None
    is_inside = part_at(points[cells].mean(1)) >= 0
    if not is_inside.any():
        raise InputError("its curves enclose no surface")
    parted = cut(Mesh(points, cells[is_inside]), edges[counts > 1])
    mesh = Mesh.of_used_points(parted.points, parted.cells)
    return mesh, part_at(mesh.centres(mesh.cells))


def _are_enclosed(segments: Floats, x: Floats) -> Flags:
    """Whether a ray from each point crosses the segments an odd number of times."""
    is_odd = np.zeros(len(x), bool)
    for (x0, y0), (x1, y1) in segments:
        is_level = (y0 > x[:, 1]) != (y1 > x[:, 1])
        is_before = ((x1 - x0) * (x[:, 1] - y0) - (y1 - y0) * (x[:, 0] - x0)) * (y1 - y0) > 0
        is_odd ^= is_level & is_before
    return is_odd
