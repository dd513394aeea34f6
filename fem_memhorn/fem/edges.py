"""The backward equation on the mesh's edges, as −∂t S = K(t, S) at the nodes."""

from pathlib import Path
from typing import Any, NamedTuple

import dolfinx
import numpy as np
from dolfinx import fem, la
from mpi4py import MPI

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.fem.compiler import edge_forms
from fem_memhorn.fem.weights import Weights, nodes_of
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.history import History
from fem_memhorn.model.problem import Problem
from fem_memhorn.parallel import together

# Where an edge's control weight outweighs its noise, upwinding would be first order. It waits
# there until log φ rises this much along the edge.
ONSET = 4.0


class Channels(NamedTuple):
    metric: Floats  # the mean of Σ
    lam: float  # the largest λ with λG ⪯ Σ


class Operator:
    """K(t, S) = H(S) / volume − q at the given times. Every method is collective.

    Vectors hold this rank's own nodes, `nodes`, unless they are called whole.
    """

    def __init__(
        self, comm: MPI.Comm, problem: Problem, grid: Grid, channels: Channels, times: Floats, scratch: Path
    ) -> None:
        self.comm, self._problem, self._times, self._lam = comm, problem, times, channels.lam
        mesh = grid.mesh
        weights = Weights(comm, mesh, channels.metric)
        self.dim, self.whole_volumes = mesh.dim, weights.volumes
        owned = slice(weights.owned)
        shares = comm.gather((weights.edges[owned], (weights.reference / weights.lengths)[owned])) or []
        self.stencil = [np.concatenate(parts) for parts in zip(*shares, strict=True)]  # for Gradient, on rank 0
        table, active = self._tabulate(weights, scratch)
        self._aligned &= grid.central is None
        with together(comm):
            forms, hamiltonian, generator = edge_forms(mesh.dim, self._aligned)
        edges, parents, _, _ = dolfinx.mesh.create_submesh(weights.domain, 1, active)
        space = fem.functionspace(edges, ("Lagrange", 1))
        self._value, data = fem.Function(space), fem.Function(fem.functionspace(edges, ("DG", 0, (5,))))
        binding: Any = (edges, {}, {forms.value: self._value, forms.weights: data}, {})
        self._hamiltonian = fem.create_form(hamiltonian, [space], *binding)
        self._generator = fem.create_form(generator, [space, space], *binding)
        self._vector, self._matrix = fem.create_vector(space), fem.create_matrix(self._generator)
        # The coefficients are packed by hand, since only S changes within a step: S, then the weights.
        self._packed = fem.pack_coefficients(self._hamiltonian)
        (self._cells,) = self._packed.values()
        self._constants = fem.pack_constants(self._hamiltonian)
        self._ends = space.dofmap.list[: len(self._cells)].astype(np.int64)
        local, self.size = nodes_of(space), space.dofmap.index_map.size_local
        self.nodes: Ints = local[: self.size]
        self._x, self.volumes = mesh.points[self.nodes], self.whole_volumes[self.nodes]
        self._parents = parents.sub_topology_to_topology(np.arange(len(self._ends), dtype=np.int32), False)
        self._signs = np.where(local[self._ends[:, 0]] == weights.edges[self._parents, 0], 1.0, -1.0)
        self._peclet: Floats | float = 1.0  # at which upwinding sets in
        if grid.central is not None:
            sides = np.diff(mesh.points[local[self._ends]], axis=1)[:, 0]
            self._peclet = np.maximum(1 / np.linalg.norm(sides @ grid.central.T, axis=1), 1)
        self._table, self._loaded = table, None
        self._costs = self._tabulate_costs(scratch)
        self.varies = len(self._table) > 1 or len(self._costs) > 1
        self._layout(local)
        self._counts, self._order = comm.allgather(self.size), np.concatenate(comm.allgather(self.nodes))

    def select(self, stage: int, mismatch: float = 1.0) -> None:
        """Move to times[stage]. A `mismatch` under 1 moves G that far from Σ/λ toward its true value."""
        self._cost = self._costs[min(stage, len(self._costs) - 1)]
        key: Any = (min(stage, len(self._table) - 1), mismatch)
        if key == self._loaded:
            return
        noise, drift, control = self._table[key[0]].reshape(3, -1).take(self._parents, axis=1)
        if mismatch < 1:
            control = mismatch * control + (1 - mismatch) * noise / self._lam
        for column, values in enumerate((noise, self._signs * drift, control), 2):
            self._cells[:, column] = values
        if not self._aligned:
            # A negative control weight would pull mass down a cliff in S, so it feels only a limited rise.
            self._cells[:, 5] = np.where(control < 0, 2 * ONSET * self._lam, 1e100)
            oblique = ONSET * np.maximum(self._lam * abs(control) - abs(noise), 0)
            self._cells[:, 6] = self._peclet * abs(noise) + oblique + 1e-100
        self._loaded = key

    def rate(self, value: Floats) -> Floats:
        """K(S)."""
        self._load(value)
        sums = self._vector.array
        sums[:] = 0
        dolfinx.cpp.fem.assemble_vector(sums, self._hamiltonian._cpp_object, self._constants, self._packed)
        if self.comm.size > 1:
            self._vector.scatter_reverse(la.InsertMode.add)
        return sums[: self.size] / self.volumes - self._cost

    def implicit(self, value: Floats, step: float, decay: float = 0.0) -> Floats:
        """The entries of I − step (K′(S) − decay q), at `rows` and `columns`."""
        self._load(value)
        data = self._matrix.data
        data[:] = 0
        dolfinx.cpp.fem.assemble_matrix(
            self._matrix._cpp_object, self._generator._cpp_object, self._constants, self._packed, []
        )
        entries = data * self._row_scale
        entries *= -step
        entries[self._diagonal] += 1 + step * decay * self._cost if decay else 1
        return entries

    def whole(self, part: Floats) -> Floats:
        """The vector in the whole mesh's numbering, on every rank."""
        joined, result = np.empty((2, len(self._order)))
        self.comm.Allgatherv(np.ascontiguousarray(part), (joined, self._counts))
        result[self._order] = joined
        return result

    def check(self) -> None:
        self._table.check()
        self._costs.check()

    def _load(self, value: Floats) -> None:
        local = self._value.x.array
        local[: self.size] = value
        if self.comm.size > 1:
            self._value.x.scatter_forward()
        self._cells[:, :2] = local.take(self._ends)

    def _tabulate(self, weights: Weights, scratch: Path) -> tuple[History, Any]:
        """The weights at each time, and the edges that ever have any."""
        problem = self._problem
        varies = any("t" in part.symbols for part in (problem.drift, problem.input, problem.noise))
        times = self._times if varies else self._times[:1]
        table = History(len(times), 3 * len(weights.edges), scratch)
        active = np.zeros(len(weights.edges), bool)
        # Round-off leaves the diagonals of a lattice with weights this far below their neighbours'.
        small, aligned = 1e-9 * weights.volumes[weights.edges].min(1) / weights.lengths, True
        for row, t in enumerate(times):
            noise, _, control = values = weights.at(problem, t)
            table[row] = values.ravel()
            active |= np.maximum(abs(noise), self._lam * abs(control)) > small
            aligned &= bool((abs(2 * self._lam * control - noise) <= 1.01 * noise + small).all())
        self._aligned = self.comm.allreduce(aligned, MPI.LAND)
        return table, np.flatnonzero(active).astype(np.int32)

    def _tabulate_costs(self, scratch: Path) -> History:
        cost = self._problem.state_cost
        times = self._times if "t" in cost.symbols else self._times[:1]
        table = History(len(times), self.size, scratch)
        with together(self.comm):
            for row, t in enumerate(times):
                table[row] = np.broadcast_to(cost(t, self._x), self.size)
        return table

    def _layout(self, local: Ints) -> None:
        """Where each assembled entry belongs in a PETSc matrix. Rows of ghosts go to their owners."""
        matrix = self._matrix
        rows = np.arange(len(matrix.indptr) - 1, dtype=np.int32).repeat(np.diff(matrix.indptr))
        self.rows = matrix.index_map(0).local_to_global(rows)
        self.columns = matrix.index_map(1).local_to_global(np.array(matrix.indices))
        self._row_scale = 1 / self.whole_volumes[local[rows]]
        self._diagonal = np.flatnonzero((self.rows == self.columns) & (rows < self.size))
