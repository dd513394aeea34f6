"""Galerkin's form of the backward equation, on the cells of any mesh, and for any inputs and limits."""

import functools
from pathlib import Path

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_memhorn.mesh.geometry.cells import NodalCoefficients
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.geometry.mesh import edges_of
from fem_memhorn.mesh.operator.assembly import Assembler, FormData
from fem_memhorn.mesh.operator.forms import GalerkinConstants, coordinate_element, galerkin_forms
from fem_memhorn.mesh.operator.limits import NO_LIMIT
from fem_memhorn.mesh.operator.operator import Operator, Table, cost_table
from fem_memhorn.mesh.operator.partition import distributed, gathered_edges
from fem_memhorn.mesh.operator.unknowns import Unknowns
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import together
from fem_memhorn.stepping.operator import Stage

ONSET = 0.5  # the added diffusion sets in where the Péclet number along a cell's edges is the reciprocal of this


class CellOperator(Operator):
    def __init__(
        self, comm: MPI.Comm, problem: Problem, grid: MeshGrid, survey: MeshSurvey, times: Floats, scratch: Path
    ) -> None:
        mesh = grid.mesh
        dim = mesh.dim
        self._lam = survey.traits.safe_lambda
        self._onset = ONSET * 2**grid.damping
        self._noise_varies = bool(problem.noise.symbols - {"t"})
        self.whole_volumes = mesh.hat_volumes

        domain = distributed(comm, mesh, coordinate_element(dim), survey.metric)
        space = fem.functionspace(domain, ("Lagrange", 1))
        self._cells = space.dofmap.list[: domain.topology.index_map(dim).size_local].astype(np.uint32)
        edges, places = edges_of(self._cells)
        unknowns = Unknowns(comm, space, edges, self.whole_volumes)
        nodes = unknowns.local_nodes
        x = mesh.points[nodes]

        spans = x[self._cells[:, 1:]] - x[self._cells[:, :1]]
        self._sizes = abs(np.linalg.det(spans))
        self._to_cell = np.linalg.inv(spans).mT  # into the coordinates that make a cell the unit simplex
        sides = x[edges[:, 1]] - x[edges[:, 0]]
        squared_lengths = np.vecdot(sides @ np.linalg.inv(survey.metric), sides)
        self.stencil = gathered_edges(comm, nodes[edges], 1 / squared_lengths)

        with together(comm):
            inputs = problem.input(times[0], x).shape[2]
            scale = problem.input_scale(inputs)
            self._limits = (problem.limits(inputs).T / scale.diagonal()).clip(-NO_LIMIT, NO_LIMIT)
            assembler = Assembler(galerkin_forms(dim, inputs), self._cells, (edges, places))

        read = NodalCoefficients(problem, survey.jumps, mesh, nodes)
        parts = [problem.drift, problem.input, problem.noise]

        def at_nodes(t: float) -> Floats:
            """The columns of f, Σ and the whitened g, side by side."""
            drift, g, sigma = (read(part, t) for part in parts)
            columns = [drift[..., None], sigma @ sigma.mT, g @ scale]
            return np.concatenate([np.broadcast_to(part, (len(x), *part.shape[1:])) for part in columns], axis=2)

        self._nodal = Table(times, parts, len(x) * dim * (1 + dim + inputs), scratch)
        self._nodal.fill(comm, at_nodes)
        costs = cost_table(problem, survey.jumps, mesh, unknowns, times, scratch)
        super().__init__(unknowns, assembler, costs, [self._nodal])

    def upwinding(self, stage: Stage, value: Floats, masses: Floats) -> float:
        stabilised = self.equation(stage)
        data = stabilised.data._replace(constants=self._constants(stage.mismatch, is_stabilised=False))
        plain = stabilised._replace(data=data)
        return float(masses @ (plain.rate(value) - stabilised.rate(value)))

    def _form_data(self, row: int, mismatch: float) -> FormData:
        """The coefficients' means over each cell, in the cell's own coordinates."""
        dim = self._unknowns.dim
        to_cell = self._to_cell
        nodal = self._nodal[row].reshape(len(self._unknowns.local_nodes), dim, -1)
        means = functools.reduce(np.add, (nodal[corner] for corner in self._cells.T)) / (dim + 1)
        if self._noise_varies:  # the weak form's −½ ∇·Σ
            diffusion = nodal[..., 1 : 1 + dim]
            rises = diffusion[self._cells[:, 1:]] - diffusion[self._cells[:, :1]]
            means[..., 0] -= np.einsum("cki,ckij->cj", to_cell, rises) / 2
        means = to_cell @ means
        drift = means[..., 0]
        noise = means[..., 1 : 1 + dim] @ to_cell.mT
        inputs = means[..., 1 + dim :].reshape(len(means), -1)
        # The sum of e eᵀ over the unit simplex's edges, so that b·Q b is a mean square of the edges' Péclet numbers.
        edges = (dim + 1) * np.eye(dim) - 1
        inverse = np.linalg.inv(noise)
        peclet = inverse @ edges @ inverse * (2 * self._onset**2 / (dim + 1))
        i, j = np.triu_indices(dim)
        weights = np.hstack([self._sizes[:, None], drift, noise[:, i, j], peclet[:, i, j], inputs])
        return FormData(np.ascontiguousarray(weights.T), self._constants(mismatch))

    def _constants(self, mismatch: float, is_stabilised: bool = True) -> Floats:
        shares = GalerkinConstants(own=mismatch, matched=(1 - mismatch) / self._lam, stabilised=float(is_stabilised))
        return np.concatenate([shares, self._limits.ravel()])

    def _with_drift(self, data: FormData, row: int, drift: Floats) -> FormData:
        means = drift[self._unknowns.local_nodes][self._cells].mean(1)
        weights = data.weights.copy()
        weights[1 : 1 + self._unknowns.dim] += np.einsum("cij,cj->ic", self._to_cell, means)
        return data._replace(weights=weights)
