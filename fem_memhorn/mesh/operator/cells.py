"""Galerkin's form of the backward equation, on the cells of any mesh, and for any inputs and limits."""

import functools
from typing import Any

import numpy as np
from dolfinx import fem

from fem_memhorn.mesh.geometry.cells import NodalCoefficients
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.geometry.mesh import edges_of
from fem_memhorn.mesh.operator.assembly import Assembler
from fem_memhorn.mesh.operator.forms import coordinate_element, galerkin_forms
from fem_memhorn.mesh.operator.limits import NO_LIMIT
from fem_memhorn.mesh.operator.operator import Operator
from fem_memhorn.mesh.operator.partition import distributed
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.parallel import together

ONSET = 0.5  # the added diffusion sets in where the Péclet number along a cell's edges is the reciprocal of this


class CellOperator(Operator):
    def _build(self, grid: MeshGrid, survey: MeshSurvey) -> None:
        problem, mesh, dim = self._problem, grid.mesh, self.dim
        domain = distributed(self.comm, mesh, coordinate_element(dim), survey.metric)
        space = fem.functionspace(domain, ("Lagrange", 1))
        self._cells = space.dofmap.list[: domain.topology.index_map(dim).size_local].astype(np.uint32)
        self.whole_volumes, self._onset = mesh.hat_volumes, ONSET * 2**grid.damping
        edges, places = edges_of(self._cells)
        nodes = self._number(space, edges)
        x, self._corners = mesh.points[nodes], nodes[self._cells]
        sides = x[self._cells[:, 1:]] - x[self._cells[:, :1]]
        self._sizes, self._to_cell = abs(np.linalg.det(sides)), np.linalg.inv(sides).mT
        self.stencil = self._stencil(nodes[edges], x[edges[:, 1]] - x[edges[:, 0]], survey.metric)
        read, parts = (
            NodalCoefficients(problem, survey.jumps, mesh, nodes),
            [problem.drift, problem.input, problem.noise],
        )
        with together(self.comm):
            inputs = problem.input(self._times[0], x).shape[2]
            scale, forms = problem.input_scale(inputs), galerkin_forms(dim, inputs)
            self._constants = np.r_[
                1.0, 0.0, 1.0, (problem.limits(inputs).T / scale.diagonal()).clip(-NO_LIMIT, NO_LIMIT).ravel()
            ]
            self._weights = np.zeros((forms.weights.ufl_shape[0], len(self._cells)))
            self._assembler = Assembler(forms, self._weights, self._cells, self._constants, (edges, places))

        def at_nodes(t: float) -> Floats:
            drift, g, sigma = (read(part, t) for part in parts)
            columns = [drift[..., None], sigma @ sigma.mT, g @ scale]
            return np.concatenate([np.broadcast_to(part, (len(x), *part.shape[1:])) for part in columns], axis=2)

        self._table = self._tabulate(parts, len(x) * dim * (1 + dim + inputs), at_nodes)

    def upwinding(self, value: Floats, masses: Floats) -> float:
        rate, self._constants[2] = self.rate(value), 0
        plain, self._constants[2] = self.rate(value), 1
        return float(masses @ (plain - rate))

    def _load(self, row: int, mismatch: float) -> None:
        """The coefficients' means over each cell, in the coordinates that make it the unit simplex."""
        self._constants[:2] = mismatch, (1 - mismatch) / self._lam
        if self._loaded is not None and self._loaded[0] == row:
            return
        nodal, dim, to_cell = self._table[row].reshape(len(self._local), self.dim, -1), self.dim, self._to_cell
        means = functools.reduce(np.add, (nodal[corner] for corner in self._cells.T)) / (dim + 1)
        if self._problem.noise.symbols - {"t"}:  # the weak form's −½ ∇·Σ
            diffusion = nodal[..., 1 : 1 + dim]
            means[..., 0] -= (
                np.einsum("cki,ckij->cj", to_cell, diffusion[self._cells[:, 1:]] - diffusion[self._cells[:, :1]]) / 2
            )
        means = to_cell @ means
        noise = means[..., 1 : 1 + dim] @ to_cell.mT
        # The sum of e eᵀ over the unit simplex's edges, so that b·Q b is a mean square of the edges' Péclet numbers.
        edges, inverse = (dim + 1) * np.eye(dim) - 1, np.linalg.inv(noise)
        peclet = inverse @ edges @ inverse * (2 * self._onset**2 / (dim + 1))
        i, j = np.triu_indices(dim)
        parts = [
            self._sizes[:, None],
            means[..., 0],
            noise[:, i, j],
            peclet[:, i, j],
            means[..., 1 + dim :].reshape(len(means), -1),
        ]
        self._weights[:] = np.hstack(parts).T

    def _add_drift(self, t: float, drift: Floats) -> None:
        self._weights[1 : 1 + self.dim] += np.einsum("cij,cj->ic", self._to_cell, drift[self._corners].mean(1))

    def _stencil(self, edges: Ints, sides: Floats, metric: Floats) -> list[Any]:
        weights = 1 / np.vecdot(sides @ np.linalg.inv(metric), sides)
        return [np.concatenate(parts) for parts in zip(*self.comm.gather((edges, weights)) or [], strict=True)]
