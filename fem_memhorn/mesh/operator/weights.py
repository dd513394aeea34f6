"""The distributed mesh, and the weights that the cell forms give its edges."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI

from fem_memhorn.mesh.geometry.cells import NodalCoefficients
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.operator.compiler import cell_forms
from fem_memhorn.mesh.operator.forms import coordinate_element
from fem_memhorn.mesh.operator.partition import distributed, gathered_edges
from fem_memhorn.mesh.operator.unknowns import nodes_of
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.parallel import together
from fem_memhorn.survey import Jumps

LEAST_VOLUME = 0.2  # of a node's hat function; obtuse cells can make its Voronoi cell negative


class Weights:
    """Assembles on cells and reads the result by edges. Every method is collective."""

    def __init__(self, comm: MPI.Comm, mesh: Mesh, metric: Floats, problem: Problem, jumps: Jumps) -> None:
        self.comm = comm
        dim = mesh.dim
        with together(comm):
            forms, stiffness, divergence = cell_forms(dim)

        self.domain = distributed(comm, mesh, coordinate_element(dim), metric)
        space = fem.functionspace(self.domain, ("Lagrange", 1))
        vectors = fem.functionspace(self.domain, ("Lagrange", 1, (dim,)))
        self._field = fem.Function(fem.functionspace(self.domain, ("Lagrange", 1, (dim, dim))))
        binding: Any = (self.domain, {}, {forms.field: self._field}, {})
        self._stiffness = fem.create_form(stiffness, [space, space], *binding)
        self._divergence = fem.create_form(divergence, [vectors], *binding)
        self._matrix = fem.create_matrix(self._stiffness)

        # Each space numbers the nodes in its own way.
        nodes = nodes_of(space)
        self._to_field = _positions(nodes_of(self._field.function_space), nodes)
        self._from_vectors = _positions(nodes, nodes_of(vectors))
        self._x = mesh.points[nodes]
        self._problem = problem
        self._read = NodalCoefficients(problem, jumps, mesh, nodes)
        self._noise_jumps = problem.noise.key in jumps

        self._ends = self._edge_ends(space)
        self._entries = self._matrix_positions(*self._ends.T)
        self._sums = la.vector(self.domain.topology.index_map(1))
        self.owned = self.domain.topology.index_map(1).size_local
        self.edges = nodes[self._ends]
        self._sides = self._x[self._ends[:, 1]] - self._x[self._ends[:, 0]]
        self.reference = self._of(metric[None])
        self.lengths = np.einsum("ki,ij,kj->k", self._sides, np.linalg.inv(metric), self._sides)
        self._hats = mesh.hat_volumes[nodes]
        self.volumes = self._node_volumes(mesh.hat_volumes, dim)

    def at(self, t: float) -> Floats:
        """On each local edge e from i to j, the weights of noise, drift and control.

        noise = −½ ∫ ∇vi·Σ∇vj,   drift = noise e·Σ⁻¹(f − ½ ∇·Σ),   control = −½ ∫ ∇vi·G∇vj
        """
        problem = self._problem
        with together(self.comm):
            velocity, g, sigma = (self._read(part, t) for part in (problem.drift, problem.input, problem.noise))
            diffusion = sigma @ sigma.mT
            authority = g @ (np.linalg.inv(problem.control_weight(g.shape[2])) @ g.mT)
        asymmetry: Floats | float = 0.0  # of the noise's jump rates, between an edge's two ends
        if self._noise_jumps:
            control = self._from_ends(authority).mean(1)
            rates = self._from_ends(diffusion)
            noise = rates.mean(1)
            asymmetry = (rates[:, 0] - rates[:, 1]) / 2
        else:
            control = self._of(authority)
            noise = self._of(diffusion)
            if self.comm.allreduce(len(diffusion) > 1, MPI.LOR):
                velocity = velocity - self._half_divergence(diffusion)
        with together(self.comm):
            slope = (np.linalg.inv(diffusion) @ np.broadcast_to(velocity, self._x.shape)[..., None])[..., 0]
        peclet = np.vecdot(slope[self._ends].mean(1), self._sides)
        return np.array([noise, noise * peclet + asymmetry, control])

    def stencil(self) -> tuple[Ints, Floats]:
        """On rank 0, every edge and its weight in a `Gradient`."""
        owned = slice(self.owned)
        return gathered_edges(self.comm, self.edges[owned], (self.reference / self.lengths)[owned])

    def _half_divergence(self, field: Floats) -> Floats:
        """At the nodes."""
        self._bind(field)
        moments = fem.assemble_vector(self._divergence)
        moments.scatter_reverse(la.InsertMode.add)
        moments.scatter_forward()
        half: Floats = moments.array.reshape(self._x.shape)[self._from_vectors] / self._hats[:, None] / 2
        return half

    def _from_ends(self, field: Floats) -> Floats:
        """For each end of each edge, the weight if the field were everywhere as it is there.

        That is Itô's form. Where Σ jumps, Σ⁻¹∇·Σ has no meaning, and the divergence form has another limit.
        """
        at_nodes = np.broadcast_to(field, (len(self._x), *field.shape[1:])).reshape(len(self._x), -1)
        weights: Floats = np.einsum("eic,ce->ei", at_nodes[self._ends], self._unit_weights)
        return weights

    @cached_property
    def _unit_weights(self) -> Floats:
        dim = self._x.shape[1]
        return np.array([self._of((unit + unit.mT) / 2) for unit in np.eye(dim * dim).reshape(-1, 1, dim, dim)])

    def _of(self, field: Floats) -> Floats:
        """Minus the stiffness matrix's entry on each edge."""
        self._bind(field)
        self._matrix.set_value(0.0)
        fem.assemble_matrix(self._matrix, self._stiffness)
        self._sums.array[:] = -self._matrix.data[self._entries]
        self._sums.scatter_reverse(la.InsertMode.add)
        self._sums.scatter_forward()
        return self._sums.array.copy()

    def _bind(self, field: Floats) -> None:
        """Give the forms their matrix field: one for each node, or one for all."""
        self._field.x.array.reshape(-1, *field.shape[1:])[:] = field[self._to_field] if len(field) > 1 else field

    def _edge_ends(self, space: fem.FunctionSpace) -> Ints:
        topology = self.domain.topology
        topology.create_connectivity(1, 0)
        unknown_of_vertex = np.zeros(len(self._x), np.int64)
        unknown_of_vertex[topology.connectivity(topology.dim, 0).array] = space.dofmap.list.ravel()
        return unknown_of_vertex[topology.connectivity(1, 0).array.reshape(-1, 2)]

    def _matrix_positions(self, rows: Ints, columns: Ints) -> Ints:
        matrix = self._matrix
        width = np.int64(matrix.indices.max(initial=0)) + 1
        stored_rows = np.arange(len(matrix.indptr) - 1).repeat(np.diff(matrix.indptr))
        return _positions(rows * width + columns, stored_rows * width + matrix.indices)

    def _node_volumes(self, hats: Floats, dim: int) -> Floats:
        """The lumped mass of every node: its Voronoi cell, which makes the edge weights consistent."""
        shares = (self.reference * self.lengths)[: self.owned] / dim
        cells = self.comm.allreduce(np.bincount(self.edges[: self.owned].ravel(), shares.repeat(2), len(hats)))
        cells = np.maximum(cells, LEAST_VOLUME * hats)
        return cells * (hats.sum() / cells.sum())


def _positions(wanted: Ints, among: Ints) -> Ints:
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]
