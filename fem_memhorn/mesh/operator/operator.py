"""The backward equation on the mesh's edges, as −∂t S = K(t, S) at the nodes."""

from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem, la
from mpi4py import MPI

from fem_memhorn.mesh.geometry.cells import NodalCoefficients
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.operator.assembly import EdgeAssembler
from fem_memhorn.mesh.operator.forms import upwind_flux, upwind_ramps
from fem_memhorn.mesh.operator.limits import NO_LIMIT, felt_range, has_limits
from fem_memhorn.mesh.operator.system import AssembledSystem
from fem_memhorn.mesh.operator.weights import Weights, nodes_of
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.parallel import together
from fem_memhorn.storage.history import History

# Where an edge's control weight outweighs its noise, upwinding would be first order. It waits
# there until log φ rises this much along the edge.
ONSET = 4.0
NEGLIGIBLE = 1e-9  # round-off leaves the diagonals of a lattice with weights this far below their neighbours'

NOISE, DRIFT, CONTROL, FELT, UPWIND_FROM = 0, 1, 2, slice(3, 5), 5  # the rows of `EdgeForms.weights`


class Operator:
    """K(t, S) = H(S) / volume − q at the given times. Every method is collective.

    Vectors hold this rank's own nodes, `nodes`, unless they are called whole.
    """

    def __init__(
        self, comm: MPI.Comm, problem: Problem, grid: MeshGrid, survey: MeshSurvey, times: Floats, scratch: Path
    ) -> None:
        self.comm, self._problem = comm, problem
        self._times, self._lam = times, survey.traits.safe_lambda
        weights = Weights(comm, grid.mesh, survey.metric, problem, survey.jumps)
        self.dim = grid.mesh.dim
        self.whole_volumes = weights.volumes
        self.whole_size = len(weights.volumes)
        self.stencil = weights.stencil()
        self._table, active, aligned = self._tabulate(weights, scratch)
        self._aligned = aligned and grid.central is None and not has_limits(problem)
        local = self._lay_out(weights, active)
        with together(comm):
            self._assembler = EdgeAssembler(self._aligned, self._weights, self._ends)
        self.nodes: Ints = local[: self.size]
        self.volumes = self.whole_volumes[self.nodes]
        self._signs = np.where(local[self._ends[:, 0]] == weights.edges[self._parents, 0], 1.0, -1.0)
        self._peclet = _upwind_peclet(grid, local[self._ends])
        self._costs = self._tabulate_costs(NodalCoefficients(problem, survey.jumps, grid.mesh, self.nodes), scratch)
        self._ranges = self._tabulate_ranges(survey.chart, grid.mesh.points[local[self._ends]], scratch)
        self.varies = len(self._table) > 1 or len(self._costs) > 1
        self._loaded: tuple[int, float] | None = None
        self._counts = comm.allgather(self.size)
        self._order = np.concatenate(comm.allgather(self.nodes))

    def select(self, stage: int, mismatch: float = 1.0) -> None:
        """Move to times[stage]. A `mismatch` under 1 moves G that far from Σ/λ toward its true value."""
        self._cost = self._costs[min(stage, len(self._costs) - 1)]
        row = min(stage, len(self._table) - 1)
        if self._loaded == (row, mismatch):
            return
        noise, drift, control = self._table[row].reshape(3, -1).take(self._parents, axis=1)
        if mismatch < 1:
            control = mismatch * control + (1 - mismatch) * noise / self._lam
        self._weights[NOISE] = noise
        self._weights[DRIFT] = self._signs * drift
        self._weights[CONTROL] = control
        if not self._aligned:
            # A negative control weight would pull mass down a cliff in S, so it feels only a limited rise.
            most = np.where(control < 0, 2 * ONSET * self._lam, NO_LIMIT)
            self._weights[FELT] = self._ranges[min(row, len(self._ranges) - 1)].reshape(2, -1).clip(-most, most)
            oblique = ONSET * np.maximum(self._lam * abs(control) - abs(noise), 0)
            self._weights[UPWIND_FROM] = self._peclet * abs(noise) + oblique + 1 / NO_LIMIT
        self._loaded = (row, mismatch)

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

    def upwinding(self, value: Floats, masses: Floats) -> float:
        """This rank's share of the rate at which the added diffusion raises the cost, if no input is limited."""
        density_rise, rise = (
            np.diff(self._with_ghosts(part)[self._ends])[:, 0] for part in (masses / self.volumes, value)
        )
        noise, drift, control = self._weights[NOISE : CONTROL + 1]
        ramps = [(1, noise)] if self._aligned else upwind_ramps(noise, self._weights[UPWIND_FROM])
        return float(upwind_flux(ramps, drift, drift + control * rise, rise) @ density_rise)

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
        self._ranges.check()

    def _with_ghosts(self, value: Floats) -> Floats:
        self._local[: self.size] = value
        if self.comm.size > 1:
            self._value.scatter_forward()
        return self._local

    def _lay_out(self, weights: Weights, active: Any) -> Ints:
        """Number the unknowns on the mesh of the active edges. Gives each local one's node, ghosts included."""
        edges, parents, _, _ = dolfinx.mesh.create_submesh(weights.domain, 1, active)
        space = fem.functionspace(edges, ("Lagrange", 1))
        unknowns, count = space.dofmap.index_map, edges.topology.index_map(1).size_local
        self._value, self._vector = la.vector(unknowns), la.vector(unknowns)
        self._local: Floats = self._value.array
        self._sums: Floats = self._vector.array
        self._weights = np.zeros((UPWIND_FROM + 1, count))
        self._ends = space.dofmap.list[:count].astype(np.uint32)
        self._parents = parents.sub_topology_to_topology(np.arange(count, dtype=np.int32), False)
        self.size: int = unknowns.size_local
        # Where each assembled entry belongs in a PETSc matrix. Rows of ghosts go to their owners.
        numbers = unknowns.local_to_global(np.arange(len(self._local), dtype=np.int32))
        self.rows, self.columns = (np.r_[numbers, numbers[ends].ravel()] for ends in (self._ends, self._ends[:, ::-1]))
        nodes = nodes_of(space)
        self._row_scale = 1 / self.whole_volumes[nodes]
        return nodes

    def _tabulate(self, weights: Weights, scratch: Path) -> tuple[History, Any, bool]:
        """The weights at each time, the edges that ever have any, and whether 0 ≤ λ control ≤ noise on all."""
        problem = self._problem
        varies = any("t" in part.symbols for part in (problem.drift, problem.input, problem.noise))
        times = self._times if varies else self._times[:1]
        table = History(len(times), 3 * len(weights.edges), scratch)
        active = np.zeros(len(weights.edges), bool)
        small = NEGLIGIBLE * weights.volumes[weights.edges].min(1) / weights.lengths
        aligned = True
        for row, t in enumerate(times):
            noise, _, control = values = weights.at(t)
            table[row] = values.ravel()
            active |= np.maximum(abs(noise), self._lam * abs(control)) > small
            aligned &= bool((abs(2 * self._lam * control - noise) <= 1.01 * noise + small).all())
        return table, np.flatnonzero(active).astype(np.int32), self.comm.allreduce(aligned, MPI.LAND)

    def _tabulate_costs(self, read: NodalCoefficients, scratch: Path) -> History:
        cost = self._problem.state_cost
        times = self._times if "t" in cost.symbols else self._times[:1]
        table = History(len(times), self.size, scratch)
        with together(self.comm):
            for row, t in enumerate(times):
                table[row] = np.broadcast_to(read(cost, t), self.size)
        return table

    def _tabulate_ranges(self, chart: Chart, ends: Floats, scratch: Path) -> History:
        """The least and the most rise that the inputs' limits let each edge feel."""
        problem, is_limited = self._problem, has_limits(self._problem)
        times = self._times if is_limited and "t" in problem.input.symbols else self._times[:1]
        table, free = History(len(times), 2 * len(ends), scratch), np.repeat([-NO_LIMIT, NO_LIMIT], len(ends))
        with together(self.comm):
            for row, t in enumerate(times):
                table[row] = felt_range(problem, chart, t, ends).ravel() if is_limited else free
        return table


def _upwind_peclet(grid: MeshGrid, edges: Ints) -> Floats | float:
    """The cell Péclet number at which upwinding sets in."""
    if grid.central is None:
        return 1.0
    sides = grid.mesh.points[edges[:, 1]] - grid.mesh.points[edges[:, 0]]
    return np.maximum(1 / np.linalg.norm(sides @ grid.central.T, axis=1), 1)
