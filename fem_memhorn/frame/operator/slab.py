"""One rank's share of a lattice: some layers along the first axis."""

import math

import numpy as np
from mpi4py import MPI

from fem_memhorn.frame.operator.stencils import REACH
from fem_memhorn.runtime.arrays import Floats

SHORT_RUN, SHORT_LINE = 32, 64  # loops shorter than these do not vectorise well


class Slab:
    """Every method that takes `padded` is collective. That vector has room for the whole lattice, and to spare."""

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...], wraps: bool) -> None:
        self._comm = comm
        cuts = np.arange(comm.size + 1) * shape[0] // comm.size
        self.layers = slice(cuts[comm.rank], cuts[comm.rank + 1])
        self.shape = (int(np.diff(cuts)[comm.rank]), *shape[1:])
        self.strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
        self.size, self.whole_size = math.prod(self.shape), math.prod(shape)
        self.nodes = np.arange(self.size) + self.layers.start * self.strides[0]
        self._counts = (np.diff(cuts) * self.strides[0]).tolist()
        self._margin = self.whole_size if wraps else REACH * self.strides[0]
        self.origin = self._margin + int(self.nodes[0])
        self.own = slice(self.origin, self.origin + self.size)
        self._halos = [self._halo(side, wraps) for side in (-1, 1)] if comm.size > 1 else []
        self._received = [np.zeros(REACH * self.strides[0]) for _ in self._halos]
        self.scratch = self.padded(), self.padded(), np.empty(self.size)

    def padded(self) -> Floats:
        return np.zeros(self.whole_size + 2 * self._margin)

    def spread(self, values: Floats, padded: Floats) -> None:
        """Put in this rank's values, and fetch the neighbours' nearest layers."""
        padded[self.own] = values
        self._exchange([padded[edge] for _, edge, _ in self._halos], [padded[beyond] for *_, beyond in self._halos])

    def collect(self, padded: Floats) -> None:
        """Add what was put on the neighbours' layers to their own."""
        self._exchange([padded[beyond] for *_, beyond in self._halos], self._received)
        for (neighbour, edge, beyond), received in zip(self._halos, self._received, strict=True):
            padded[beyond] = 0
            if neighbour != MPI.PROC_NULL:
                padded[edge] += received

    def whole(self, part: Floats) -> Floats:
        result = np.empty(self.whole_size)
        self._comm.Allgatherv(np.ascontiguousarray(part), (result, self._counts))
        return result

    def table(self, bands: Floats, axis: int) -> tuple[Floats, int]:
        """Bands along an axis as the kernels take them, with their run."""
        run = self.strides[axis]
        bands = bands[..., self.layers] if axis == 0 else bands
        if run >= SHORT_RUN:
            return np.ascontiguousarray(bands), run
        bands = bands.repeat(run, axis=-1)
        if axis and bands.shape[-1] < SHORT_LINE:
            bands = np.tile(bands, self.shape[axis - 1])
        return bands, 1

    def _exchange(self, sent: list[Floats], received: list[Floats]) -> None:
        """With both sides at once. The tag is the sender's side, since on a ring of two one rank is on both."""
        requests = []
        for side, (neighbour, *_) in enumerate(self._halos):
            requests.append(self._comm.Irecv(received[side], neighbour, 1 - side))
            requests.append(self._comm.Isend(sent[side], neighbour, side))
        if requests:
            MPI.Request.Waitall(requests)

    def _halo(self, side: int, wraps: bool) -> tuple[int, slice, slice]:
        """The neighbour on one side, the layers that it needs from here, and those needed from it."""
        depth, neighbour = REACH * self.strides[0], self._comm.rank + side
        edge = self.origin if side < 0 else self.own.stop - depth
        beyond = edge + side * depth
        if not 0 <= neighbour < self._comm.size:
            neighbour = neighbour % self._comm.size if wraps else MPI.PROC_NULL
            beyond -= side * self.whole_size * wraps
        return neighbour, slice(edge, edge + depth), slice(beyond, beyond + depth)
