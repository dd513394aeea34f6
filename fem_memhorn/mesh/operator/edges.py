"""The monotone form of the backward equation, on the edges of a mesh that follows a lattice."""

import functools
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.operator.assembly import Assembler
from fem_memhorn.mesh.operator.forms import edge_forms, upwind_flux, upwind_ramps
from fem_memhorn.mesh.operator.limits import NO_LIMIT, felt_range, has_limits
from fem_memhorn.mesh.operator.operator import Operator
from fem_memhorn.mesh.operator.weights import Weights
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.parallel import together
from fem_memhorn.storage.history import History

# Where an edge's control weight outweighs its noise, upwinding would be first order. It waits
# there until log φ rises this much along the edge.
ONSET = 4.0
NEGLIGIBLE = 1e-9  # round-off leaves the diagonals of a lattice with weights this far below their neighbours'

NOISE, DRIFT, CONTROL, FELT, UPWIND_FROM = 0, 1, 2, slice(3, 5), 5  # the rows of `EdgeForms.weights`


class EdgeOperator(Operator):
    def _build(self, grid: MeshGrid, survey: MeshSurvey) -> None:
        problem, weights = self._problem, Weights(self.comm, grid.mesh, survey.metric, self._problem, survey.jumps)
        self.whole_volumes, self.stencil = weights.volumes, weights.stencil()
        self._table, active, aligned = self._tabulate_weights(weights)
        self._aligned = aligned and grid.central is None and not has_limits(problem)
        edges, parents, _, _ = dolfinx.mesh.create_submesh(weights.domain, 1, active)
        space, count = fem.functionspace(edges, ("Lagrange", 1)), edges.topology.index_map(1).size_local
        self._weights, self._ends = np.zeros((UPWIND_FROM + 1, count)), space.dofmap.list[:count].astype(np.uint32)
        self._parents = parents.sub_topology_to_topology(np.arange(count, dtype=np.int32), False)
        self._edges = nodes = self._number(space, self._ends)[self._ends]
        with together(self.comm):
            self._assembler = Assembler(edge_forms(self._aligned), self._weights, self._ends)
        self._signs = np.where(nodes[:, 0] == weights.edges[self._parents, 0], 1.0, -1.0)
        self._peclet = _upwind_peclet(grid, nodes)
        felt = functools.partial(felt_range, problem, survey.chart, ends=grid.mesh.points[nodes])
        self._ranges = self._tabulate([problem.input] * has_limits(problem), 2 * count, felt)

    def _load(self, row: int, mismatch: float) -> None:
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

    def _add_drift(self, t: float, drift: Floats) -> None:
        slopes = np.einsum("...ij,...j->...i", np.linalg.inv(self._problem.diffusion(t, self._points)), drift)
        first, second = self._edges.T
        peclet = np.vecdot(slopes[first] + slopes[second], self._points[second] - self._points[first]) / 2
        self._weights[DRIFT] += self._weights[NOISE] * peclet

    def upwinding(self, value: Floats, masses: Floats) -> float:
        """It holds if no input is limited."""
        density_rise, rise = (
            np.diff(self._with_ghosts(part)[self._ends])[:, 0] for part in (masses / self.volumes, value)
        )
        noise, drift, control = self._weights[NOISE : CONTROL + 1]
        ramps = [(1, noise)] if self._aligned else upwind_ramps(noise, self._weights[UPWIND_FROM])
        return float(upwind_flux(ramps, drift, drift + control * rise, rise) @ density_rise)

    def check(self) -> None:
        super().check()
        self._ranges.check()

    def _tabulate_weights(self, weights: Weights) -> tuple[History, Any, bool]:
        """The weights at each time, the edges that ever have any, and whether 0 ≤ λ control ≤ noise on all."""
        problem = self._problem
        varies = any("t" in part.symbols for part in (problem.drift, problem.input, problem.noise))
        times = self._times if varies else self._times[:1]
        table = History(len(times), 3 * len(weights.edges), self._scratch)
        active = np.zeros(len(weights.edges), bool)
        small = NEGLIGIBLE * weights.volumes[weights.edges].min(1) / weights.lengths
        aligned = True
        for row, t in enumerate(times):
            noise, _, control = values = weights.at(t)
            table[row] = values.ravel()
            active |= np.maximum(abs(noise), self._lam * abs(control)) > small
            aligned &= bool((abs(2 * self._lam * control - noise) <= 1.01 * noise + small).all())
        return table, np.flatnonzero(active).astype(np.int32), self.comm.allreduce(aligned, MPI.LAND)


def _upwind_peclet(grid: MeshGrid, edges: Ints) -> Floats | float:
    """The cell Péclet number at which upwinding sets in."""
    if grid.central is None:
        return 1.0
    sides = grid.mesh.points[edges[:, 1]] - grid.mesh.points[edges[:, 0]]
    return np.maximum(1 / np.linalg.norm(sides @ grid.central.T, axis=1), 1)
