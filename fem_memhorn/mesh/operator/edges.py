"""The monotone form of the backward equation, on the edges of a mesh that follows a lattice."""

from pathlib import Path

import dolfinx
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.operator.assembly import Assembler, FormData
from fem_memhorn.mesh.operator.forms import EdgeWeights, edge_forms, upwind_flux, upwind_ramps
from fem_memhorn.mesh.operator.limits import NO_LIMIT, felt_range, has_limits
from fem_memhorn.mesh.operator.operator import Operator, Table, cost_table
from fem_memhorn.mesh.operator.unknowns import Unknowns
from fem_memhorn.mesh.operator.weights import Weights
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import ROUND_OFF, Floats, Ints
from fem_memhorn.runtime.parallel import together
from fem_memhorn.stepping.operator import Stage

# Where an edge's control weight outweighs its noise, upwinding would be first order. It waits
# there until log φ rises this much along the edge.
ONSET = 4.0
ALIGNED_SLACK = 0.01  # of an edge's noise, since λ was found from samples


class EdgeOperator(Operator):
    def __init__(
        self, comm: MPI.Comm, problem: Problem, grid: MeshGrid, survey: MeshSurvey, times: Floats, scratch: Path
    ) -> None:
        self._problem = problem
        self._times = times
        self._points = grid.mesh.points
        self._lam = survey.traits.safe_lambda

        weights = Weights(comm, grid.mesh, survey.metric, problem, survey.jumps)
        self.whole_volumes = weights.volumes
        self.stencil = weights.stencil()
        self._weights = Table(times, [problem.drift, problem.input, problem.noise], 3 * len(weights.edges), scratch)
        active, is_aligned = _tabulate(weights, self._weights, self._lam)
        self._is_aligned = is_aligned and grid.central is None and not has_limits(problem)

        # The forms live on a mesh of the active edges alone.
        submesh, to_parents, _, _ = dolfinx.mesh.create_submesh(weights.domain, 1, active)
        space = fem.functionspace(submesh, ("Lagrange", 1))
        count = submesh.topology.index_map(1).size_local
        self._ends = space.dofmap.list[:count].astype(np.uint32)
        self._parents = to_parents.sub_topology_to_topology(np.arange(count, dtype=np.int32), False)
        unknowns = Unknowns(comm, space, self._ends, self.whole_volumes)
        self._edges = unknowns.local_nodes[self._ends]
        self._signs = np.where(self._edges[:, 0] == weights.edges[self._parents, 0], 1.0, -1.0)
        self._peclet = _upwind_peclet(grid, self._edges)
        with together(comm):
            assembler = Assembler(edge_forms(self._is_aligned), self._ends)

        self._ranges = Table(times, [problem.input] if has_limits(problem) else [], 2 * count, scratch)
        self._ranges.fill(comm, lambda t: felt_range(problem, survey.chart, t, self._points[self._edges]))
        costs = cost_table(problem, survey.jumps, grid.mesh, unknowns, times, scratch)
        super().__init__(unknowns, assembler, costs, [self._weights, self._ranges])

    def upwinding(self, stage: Stage, value: Floats, masses: Floats) -> float:
        """It holds if no input is limited."""
        weights = EdgeWeights(*self.equation(stage).data.weights)
        density_rise = self._rises(masses / self._unknowns.volumes)
        rise = self._rises(value)
        flow = weights.drift + weights.control * rise
        ramps = upwind_ramps(weights, self._is_aligned)
        return float(upwind_flux(ramps, weights.drift, flow, rise) @ density_rise)

    def _rises(self, own: Floats) -> Floats:
        local = self._unknowns.with_ghosts(own)
        rises: Floats = local[self._ends[:, 1]] - local[self._ends[:, 0]]
        return rises

    def _form_data(self, row: int, mismatch: float) -> FormData:
        noise, drift, control = self._weights[row].reshape(3, -1).take(self._parents, axis=1)
        if mismatch < 1:
            control = mismatch * control + (1 - mismatch) * noise / self._lam
        rows = np.empty((len(EdgeWeights._fields), len(noise)))
        weights = EdgeWeights(*rows)
        weights.noise[:] = noise
        weights.drift[:] = self._signs * drift
        weights.control[:] = control
        if self._is_aligned:
            rows[3:] = 0  # its forms read no more
            return FormData(rows)
        # A negative control weight would pull mass down a cliff in S, so it feels only a limited rise.
        most = np.where(control < 0, 2 * ONSET * self._lam, NO_LIMIT)
        weights.least[:], weights.most[:] = self._ranges[row].reshape(2, -1).clip(-most, most)
        oblique = ONSET * np.maximum(self._lam * abs(control) - abs(noise), 0)
        weights.onset[:] = self._peclet * abs(noise) + oblique + 1 / NO_LIMIT
        return FormData(rows)

    def _with_drift(self, data: FormData, row: int, drift: Floats) -> FormData:
        diffusion = self._problem.diffusion(self._times[row], self._points)
        slopes = np.einsum("...ij,...j->...i", np.linalg.inv(diffusion), drift)
        first, second = self._edges.T
        peclet = np.vecdot(slopes[first] + slopes[second], self._points[second] - self._points[first]) / 2
        rows = data.weights.copy()
        weights = EdgeWeights(*rows)
        weights.drift[:] += weights.noise * peclet
        return FormData(rows)


def _tabulate(weights: Weights, table: Table, lam: float) -> tuple[np.ndarray, bool]:
    """Fill the table. Gives the edges that ever have any weight, and whether 0 ≤ λ control ≤ noise on all."""
    is_active = np.zeros(len(weights.edges), bool)
    is_aligned = True
    # The diagonals of a lattice have no weight, but for round-off.
    small = ROUND_OFF * weights.volumes[weights.edges].min(1) / weights.lengths
    for row, t in enumerate(table.times):
        values = weights.at(t)
        table[row] = values
        noise, _, control = values
        is_active |= np.maximum(abs(noise), lam * abs(control)) > small
        is_aligned &= bool((abs(2 * lam * control - noise) <= (1 + ALIGNED_SLACK) * noise + small).all())
    return np.flatnonzero(is_active).astype(np.int32), weights.comm.allreduce(is_aligned, MPI.LAND)


def _upwind_peclet(grid: MeshGrid, edges: Ints) -> Floats | float:
    """The cell Péclet number at which upwinding sets in."""
    if grid.central is None:
        return 1.0
    sides = grid.mesh.points[edges[:, 1]] - grid.mesh.points[edges[:, 0]]
    return np.maximum(1 / np.linalg.norm(sides @ grid.central.T, axis=1), 1)
