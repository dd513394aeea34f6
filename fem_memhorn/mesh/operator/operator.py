"""What the edges' and the cells' forms share of the backward equation, as −∂t S = K(t, S) at the nodes."""

import abc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI

from fem_memhorn.mesh.geometry.cells import NodalCoefficients
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.operator.assembly import Assembler
from fem_memhorn.mesh.operator.system import AssembledSystem
from fem_memhorn.mesh.operator.weights import nodes_of
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.model import Coefficient, Problem
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.parallel import together
from fem_memhorn.storage.history import History


class Operator(abc.ABC):
    """K(t, S) = H(S) / volume − q at the given times. Every method is collective.

    Vectors hold this rank's own nodes, `nodes`, unless they are called whole.
    """

    whole_volumes: Floats
    stencil: list[Any]  # on rank 0, every edge and its weight in a `Gradient`
    _assembler: Assembler
    _table: History  # of the form's weights

    def __init__(
        self, comm: MPI.Comm, problem: Problem, grid: MeshGrid, survey: MeshSurvey, times: Floats, scratch: Path
    ) -> None:
        self.comm, self._problem, self._times, self._scratch = comm, problem, times, scratch
        self._lam, self.dim, self.whole_size = survey.traits.safe_lambda, grid.mesh.dim, len(grid.mesh.points)
        self._loaded: tuple[int, float] | None = None
        self._points = grid.mesh.points
        self._field: Callable[[int], Floats] | None = None
        self._build(grid, survey)
        read, cost = NodalCoefficients(problem, survey.jumps, grid.mesh, self.nodes), problem.state_cost
        self._costs = self._tabulate([cost], self.size, lambda t: np.broadcast_to(read(cost, t), self.size))
        self.varies = len(self._table) > 1 or len(self._costs) > 1

    def select(self, stage: int, mismatch: float = 1.0) -> None:
        """Move to times[stage]. A `mismatch` under 1 moves G that far from Σ/λ toward its true value."""
        self._cost = self._costs[min(stage, len(self._costs) - 1)]
        row = min(stage, len(self._table) - 1)
        if self._loaded != (row, mismatch):
            self._load(row, mismatch)
            self._loaded = (row, mismatch)
        if self._field is not None:
            field = self._field(stage)
            self._cost += field[0, self.nodes]
            if len(field) > 1:
                self._add_drift(self._times[stage], field[1:].T)
                self._loaded = None

    def feel(self, field: Callable[[int], Floats]) -> None:
        self._field = field

    def rate(self, value: Floats) -> Floats:
        """K(S)."""
        sums = self._sums
        self._assembler.vector(self._with_ghosts(value), sums)
        if self.comm.size > 1:
            self._vector.scatter_reverse(la.InsertMode.add)
        return sums[: self.size] / self.volumes - self._cost

    def implicit(self, value: Floats, step: float, decay: float = 0.0) -> Floats:
        """The entries of I − step (K′(S) − decay q), at `rows` and `columns`."""
        entries = self._assembler.matrix(self._with_ghosts(value), -step * self._row_scale)
        entries[: self.size] += 1 + step * decay * self._cost if decay else 1
        return entries

    @abc.abstractmethod
    def upwinding(self, value: Floats, masses: Floats) -> float:
        """This rank's share of the rate at which the added diffusion raises the cost."""

    def system(self, transposed: bool) -> AssembledSystem:
        return AssembledSystem(self, transposed)

    def whole(self, part: Floats) -> Floats:
        """The vector in the whole mesh's numbering, on every rank."""
        joined, result = np.empty((2, len(self._order)))
        self.comm.Allgatherv(np.ascontiguousarray(part), (joined, self._counts))
        result[self._order] = joined
        return result

    def check(self) -> None:
        self._table.check()
        self._costs.check()

    def _with_ghosts(self, value: Floats) -> Floats:
        self._local[: self.size] = value
        if self.comm.size > 1:
            self._value.scatter_forward()
        return self._local

    @abc.abstractmethod
    def _build(self, grid: MeshGrid, survey: MeshSurvey) -> None: ...

    @abc.abstractmethod
    def _load(self, row: int, mismatch: float) -> None: ...

    @abc.abstractmethod
    def _add_drift(self, t: float, drift: Floats) -> None:
        """To the loaded weights, from its values at all the nodes."""

    def _number(self, space: fem.FunctionSpace, edges: Ints) -> Ints:
        """Lay out the unknowns, which those edges couple. Gives each local one's node, ghosts included."""
        unknowns, nodes = space.dofmap.index_map, nodes_of(space)
        self._value, self._vector = la.vector(unknowns), la.vector(unknowns)
        self._local: Floats = self._value.array
        self._sums: Floats = self._vector.array
        self.size: int = unknowns.size_local
        self.nodes: Ints = nodes[: self.size]
        self.volumes, self._row_scale = self.whole_volumes[self.nodes], 1 / self.whole_volumes[nodes]
        # Where each assembled entry belongs in a PETSc matrix. Rows of ghosts go to their owners.
        numbers = unknowns.local_to_global(np.arange(len(nodes), dtype=np.int32))
        self.rows, self.columns = (np.r_[numbers, numbers[ends].ravel()] for ends in (edges, edges[:, ::-1]))
        self._counts, self._order = self.comm.allgather(self.size), np.concatenate(self.comm.allgather(self.nodes))
        return nodes

    def _tabulate(self, parts: list[Coefficient], width: int, read: Callable[[float], Floats]) -> History:
        """A row for each time, or just one if none of those coefficients changes."""
        times = self._times if any("t" in part.symbols for part in parts) else self._times[:1]
        table = History(len(times), width, self._scratch)
        with together(self.comm):
            for row, t in enumerate(times):
                table[row] = read(t).ravel()
        return table
