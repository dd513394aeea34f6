"""Sharing a mesh among ranks, with the cuts where the noise couples the cells least."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import Floats, Ints


def bisect(places: Floats, parts: int) -> list[Ints]:
    """The rows of `places` in equal parts. Each cut is across the axis along which they spread most."""

    def split(rows: Ints, count: int) -> list[Ints]:
        if count == 1:
            return [np.sort(rows)]
        middle = len(rows) * (count // 2) // count
        axis = places[rows].std(0).argmax()
        rows = rows[np.argsort(places[rows, axis], kind="stable")]
        return split(rows[:middle], count // 2) + split(rows[middle:], count - count // 2)

    return split(np.arange(len(places)), parts)


def distributed(comm: MPI.Comm, mesh: Mesh, element: Any, metric: Floats) -> dolfinx.mesh.Mesh:
    """Every rank holds the whole mesh, so each picks its own cells and none need be sent. Collective.

    Distance is in units of the noise, which a graph partitioner would not know.
    """
    cells = mesh.cells
    partitioner = None
    if comm.size > 1:
        places = mesh.points[cells].mean(1) / np.sqrt(np.diag(metric))
        cells = cells[bisect(places, comm.size)[comm.rank]]
        owners = dolfinx.graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32))

        def partitioner(*_: Any) -> Any:
            return owners._cpp_object

    points = np.array_split(mesh.points - mesh.bounds[0], comm.size)[comm.rank]
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


def gathered_edges(comm: MPI.Comm, edges: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """All the ranks' edges and their weights, on rank 0. The others keep their own. Collective."""
    shares = comm.gather((edges, weights))
    if shares is None:
        return edges, weights
    all_edges, all_weights = zip(*shares, strict=True)
    return np.concatenate(all_edges), np.concatenate(all_weights)
