"""One rank's unknowns on a mesh, and their exchange with the other ranks."""

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI

from fem_memhorn.runtime.arrays import Floats, Ints


def nodes_of(space: fem.FunctionSpace) -> Ints:
    """For each local unknown of a P1 space, ghosts included, its node's number in the whole mesh."""
    geometry = space.mesh.geometry
    index_map = space.dofmap.index_map
    nodes = np.zeros(index_map.size_local + index_map.num_ghosts, np.int64)
    nodes[space.dofmap.list] = geometry.input_global_indices[geometry.dofmaps[0]]
    return nodes


class Unknowns:
    """A local vector has this rank's own `size` values, and then its ghosts'. Every method is collective."""

    def __init__(self, comm: MPI.Comm, space: fem.FunctionSpace, edges: Ints, whole_volumes: Floats) -> None:
        """The `edges` are the pairs of local unknowns that are coupled."""
        index_map = space.dofmap.index_map
        self.comm = comm
        self.dim: int = space.mesh.geometry.dim
        self.size: int = index_map.size_local
        self.whole_size = len(whole_volumes)
        self.local_nodes = nodes_of(space)
        self.nodes: Ints = self.local_nodes[: self.size]
        self.volumes = whole_volumes[self.nodes]
        self.inverse_local_volumes = 1 / whole_volumes[self.local_nodes]
        # Where each assembled entry belongs in a PETSc matrix. Rows of ghosts go to their owners.
        numbers = index_map.local_to_global(np.arange(len(self.local_nodes), dtype=np.int32))
        self.rows = np.r_[numbers, numbers[edges].ravel()]
        self.columns = np.r_[numbers, numbers[edges[:, ::-1]].ravel()]
        self._sizes = comm.allgather(self.size)
        self._order = np.concatenate(comm.allgather(self.nodes))
        self._exchange = la.vector(index_map)  # no result refers to it

    def with_ghosts(self, own: Floats) -> Floats:
        if self.comm.size == 1:
            return np.ascontiguousarray(own, float)
        self._exchange.array[: self.size] = own
        self._exchange.scatter_forward()
        return self._exchange.array.copy()

    def summed(self, local: Floats) -> Floats:
        """This rank's own values, with what the others hold of them as ghosts."""
        if self.comm.size == 1:
            return local
        self._exchange.array[:] = local
        self._exchange.scatter_reverse(la.InsertMode.add)
        return self._exchange.array[: self.size].copy()

    def whole(self, own: Floats) -> Floats:
        """The vector in the whole mesh's numbering, on every rank."""
        joined = np.empty(len(self._order))
        self.comm.Allgatherv(np.ascontiguousarray(own), (joined, self._sizes))
        result = np.empty_like(joined)
        result[self._order] = joined
        return result
