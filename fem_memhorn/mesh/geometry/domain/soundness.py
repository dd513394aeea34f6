"""From the cells that Gmsh gives to one connected mesh, or to the reason why they make none."""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.mesh.geometry.domain import seams
from fem_memhorn.mesh.geometry.domain.filling import filled_curves, overlap_error, refilled
from fem_memhorn.mesh.geometry.domain.flat_cells import are_flat, repaired
from fem_memhorn.mesh.geometry.domain.meshing.messages import Reply, as_place
from fem_memhorn.mesh.geometry.domain.meshing.process import RecipeFailed
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.model import MAX_NODES
from fem_memhorn.runtime.arrays import Floats, Ints

SAMPLED_CELLS = 100_000  # in the search for an overlap
POCKETS = 0.01  # of the domain: what obstacles close off by touching. More than that is meant to be reached


class NotJoined(InputError):
    """Parts touch, with different nodes on the two sides."""


@dataclass
class SoundMesh:
    mesh: Mesh
    left_out: float  # the size of the pockets
    notes: list[str]  # for the user, on how the drawing was read


def sound_mesh(reply: Reply, dim: int, may_refill: bool) -> SoundMesh:
    """Triangles are made anew to join their parts only if they `may_refill`."""
    _check_points(reply.points[np.unique(reply.cells if len(reply.cells) else reply.facets)], dim)
    mesh, parts = _cells_and_parts(reply, dim) if len(reply.cells) else filled_curves(reply)
    notes = []
    is_contact = seams.contacts(mesh, parts)
    if is_contact.any():
        contact = mesh.centres(mesh.walls[is_contact])[0]
        notes.append(f"parts that touch, as at {as_place(contact)}, are joined")
        mesh = _joined(mesh, parts, contact, may_refill)
    cracks = reply.points[reply.facets[np.isin(reply.facet_entities, reply.cracks)], :dim]
    mesh = seams.cut(mesh, seams.facets_at(mesh, cracks.mean(1)) if len(cracks) else None)
    mesh, pockets = _without_pockets(mesh)
    if pockets is not None:
        notes.append(f"a pocket that no path reaches, at {as_place(pockets.centres(pockets.cells)[0])}, is left out")
    if mesh.has_thin_walls:
        thin_wall = mesh.centres(mesh.walls[mesh.cells_behind_walls >= 0])[0]
        notes.append(f"it has walls of no thickness, as at {as_place(thin_wall)}")
    return SoundMesh(mesh, 0.0 if pockets is None else pockets.volumes.sum(), notes)


def _check_points(points: Floats, dim: int) -> None:
    if len(points) > MAX_NODES:
        raise InputError(f"has more than the limit of {MAX_NODES:,} nodes")
    if not np.isfinite(points).all():
        raise InputError("has a node that is NaN or infinite")
    extent = np.ptp(points, axis=0)
    if extent[dim:].sum() > 1e-9 * extent.max():
        raise InputError("is a surface in space; two states need one that lies in the x-y plane")
    if not extent[:dim].all():
        raise InputError("has cells of no size")


def _cells_and_parts(reply: Reply, dim: int) -> tuple[Mesh, Ints]:
    """A script's parts are its surfaces or volumes. Those of the user's own cells are their connected pieces."""
    # Version 2.2 files repeat a cell for each physical group that it is in.
    distinct = np.sort(np.unique(np.sort(reply.cells, axis=1), axis=0, return_index=True)[1])
    drawn = Mesh.of_used_points(reply.points[:, :dim], reply.cells[distinct])
    mesh, sources = repaired(drawn)
    is_flat = are_flat(mesh)
    if is_flat.any():
        raise RecipeFailed(
            f"has cells of no size, as at {as_place(mesh.centres(mesh.cells[is_flat])[0])}. Remove any sliver there, "
            "and mesh it anew"
        )
    _check_overlap(mesh)
    return mesh, seams.pieces_of(mesh) if reply.is_given else reply.parts[distinct][sources]


def _check_overlap(mesh: Mesh) -> None:
    sampled = np.arange(0, len(mesh.cells), 1 + len(mesh.cells) // SAMPLED_CELLS)
    centres = mesh.centres(mesh.cells[sampled])
    found, weights = mesh.locate(centres)
    is_well_inside_another = (found >= 0) & (found != sampled) & (weights.min(1) > 0.01)
    if is_well_inside_another.any():
        raise overlap_error(centres[is_well_inside_another.argmax()])


def _joined(mesh: Mesh, parts: Ints, contact: Floats, may_refill: bool) -> Mesh:
    whole = seams.welded(mesh, seams.contacts(mesh, parts))
    if whole is None and may_refill and mesh.dim == 2:
        mesh, parts = refilled(mesh, parts)
        whole = seams.welded(mesh, seams.contacts(mesh, parts))
    if whole is None:
        raise NotJoined(
            f"its parts touch, as at {as_place(contact)}, but do not share their curves or nodes. Join them with "
            'Coherence, or with BooleanFragments after SetFactory("OpenCASCADE")'
        )
    return whole


def _without_pockets(mesh: Mesh) -> tuple[Mesh, Mesh | None]:
    """Its largest piece, and the others if there are any."""
    pieces = seams.pieces_of(mesh)
    sizes = np.bincount(pieces, mesh.volumes)
    if len(sizes) == 1:
        return mesh, None
    second, largest = np.argsort(sizes)[-2:]
    if sizes[largest] < (1 - POCKETS) * sizes.sum():
        apart = mesh.centres(mesh.cells[pieces == second])[0]
        raise InputError(
            f"the domain falls into {len(sizes)} pieces that no path connects. Open a way to the one at "
            f"{as_place(apart)}, or leave it out"
        )
    is_kept = pieces == largest
    return Mesh.of_used_points(mesh.points, mesh.cells[is_kept]), Mesh(mesh.points, mesh.cells[~is_kept])
