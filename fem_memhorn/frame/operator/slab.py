"""One rank's share of a lattice: some layers along the first axis."""

import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_memhorn.frame.operator.stencils import REACH
from fem_memhorn.runtime.arrays import Floats


class Halo(NamedTuple):
    """One side of a slab, in a padded vector."""

    neighbour: int
    edge: slice  # the layers that it needs from here
    beyond: slice  # those that are needed from it


class Slab:
    """Every method that takes `padded` is collective. That vector has room for the whole lattice, and to spare."""

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...], wraps: bool) -> None:
        self._comm = comm
        cuts = np.arange(comm.size + 1) * shape[0] // comm.size
        thicknesses = np.diff(cuts)
        self.layers = slice(cuts[comm.rank], cuts[comm.rank + 1])
        self.shape = (int(thicknesses[comm.rank]), *shape[1:])
        self.strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
        self.size = math.prod(self.shape)
        self.whole_size = math.prod(shape)
        self.nodes = np.arange(self.size) + self.layers.start * self.strides[0]
        self._sizes = (thicknesses * self.strides[0]).tolist()
        self._margin = self.whole_size if wraps else REACH * self.strides[0]
        self.origin = self._margin + int(self.nodes[0])
        self.own = slice(self.origin, self.origin + self.size)
        self._halos = [self._halo(side, wraps) for side in (-1, 1)] if comm.size > 1 else []

    def padded(self) -> Floats:
        return np.zeros(self.whole_size + 2 * self._margin)

    def spread(self, values: Floats, padded: Floats) -> None:
        """Put in this rank's values, and fetch the neighbours' nearest layers."""
        padded[self.own] = values
        if self._halos:
            edges = [padded[halo.edge] for halo in self._halos]
            self._exchange(edges, [padded[halo.beyond] for halo in self._halos])

    def begin_sums(self, values: Floats, padded: Floats) -> None:
        """Put in this rank's values, and zeros on the neighbours' nearest layers."""
        padded[self.own] = values
        for halo in self._halos:
            padded[halo.beyond] = 0

    def collect(self, padded: Floats) -> None:
        """Add what was put on the neighbours' layers to their own."""
        if not self._halos:
            return
        sent = [padded[halo.beyond] for halo in self._halos]
        received = [np.zeros_like(part) for part in sent]
        self._exchange(sent, received)
        for halo, part in zip(self._halos, received, strict=True):
            padded[halo.edge] += part

    def whole(self, part: Floats) -> Floats:
        result = np.empty(self.whole_size)
        self._comm.Allgatherv(np.ascontiguousarray(part), (result, self._sizes))
        return result

    def _exchange(self, sent: list[Floats], received: list[Floats]) -> None:
        """With both sides at once. The tag is the sender's side, since on a ring of two one rank is on both."""
        requests = []
        for side, halo in enumerate(self._halos):
            requests.append(self._comm.Irecv(received[side], halo.neighbour, 1 - side))
            requests.append(self._comm.Isend(sent[side], halo.neighbour, side))
        MPI.Request.Waitall(requests)

    def _halo(self, side: int, wraps: bool) -> Halo:
        depth = REACH * self.strides[0]
        neighbour = self._comm.rank + side
        edge = self.origin if side < 0 else self.own.stop - depth
        beyond = edge + side * depth
        is_last = not 0 <= neighbour < self._comm.size
        if is_last and wraps:
            neighbour %= self._comm.size
            beyond -= side * self.whole_size
        elif is_last:
            neighbour = MPI.PROC_NULL
        return Halo(neighbour, slice(edge, edge + depth), slice(beyond, beyond + depth))
