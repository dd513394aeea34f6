"""Means over a mesh's cells, where point values would misplace a jump."""

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.model import Coefficient, Density, Problem
from fem_memhorn.runtime.arrays import Flags, Floats, Ints
from fem_memhorn.survey import Cut, Field, Jumps, coefficient_means, cube_points, is_cut, mean_weights, node_values

ROUGH = 0.04  # of the peak: a node's value this far from its mean shows a jump
MISSED = 0.02  # of the mass, between the values and the means


class HatCells:
    """The simplices around some nodes of a mesh. Means are under each node's hat function."""

    def __init__(self, mesh: Mesh, nodes: Ints | None = None, states: list[int] | None = None) -> None:
        """Functions are read on the `states` alone."""
        nodes = np.arange(len(mesh.points)) if nodes is None else nodes
        self._states = states or slice(None)
        self.points = mesh.points[nodes][:, self._states]
        self._mesh = mesh
        numbers = np.full(len(mesh.points), -1)
        numbers[nodes] = np.arange(len(nodes))
        self._near = np.flatnonzero((numbers[mesh.cells] >= 0).any(1))  # the cells that touch one of the nodes
        self._numbers = numbers[mesh.cells[self._near]]  # of their corners among the nodes, or -1

    def cut_by(self, field: Field) -> Cut:
        """The nodes whose cells a jump crosses, with a fine rule for their means."""
        mesh = self._mesh
        dim = mesh.dim
        corners = mesh.points[mesh.cells[self._near].T]
        vertices = np.eye(dim + 1)  # barycentric
        halfway_in = (vertices + 1 / (dim + 1)) / 2
        is_crossed = is_cut(field, np.vstack([vertices, halfway_in]), corners)
        nodes = np.setdiff1d(self._numbers[is_crossed], [-1])

        is_wanted = np.isin(self._numbers, nodes)
        cells = np.flatnonzero(is_wanted.any(1))
        # The gaps between sorted coordinates take even points in a cube to even points in a simplex.
        rule = np.diff(np.sort(cube_points(dim, few=False)), prepend=0, append=1)
        points = np.tensordot(rule, corners[:, cells], 1).reshape(-1, dim).clip(*mesh.bounds)

        cell, corner = np.nonzero(is_wanted[cells])
        rows = np.tile(nodes.searchsorted(self._numbers[cells[cell], corner]), len(rule))
        columns = np.arange(len(rule))[:, None] * len(cells) + cell
        weights = rule[:, corner] * mesh.volumes[self._near[cells[cell]]]
        return Cut(nodes, points, mean_weights(weights.ravel(), rows, columns.ravel(), len(nodes)))

    def eased(self, costs: Floats, nodes: Ints, lam: float) -> Floats:
        return costs  # the scheme is monotone

    def means(self, function: Field) -> Floats:
        mesh = self._mesh
        order = 5 - mesh.dim  # which makes ten points in a triangle or a tetrahedron
        indices = np.indices((order + 1,) * (mesh.dim + 1)).reshape(mesh.dim + 1, -1).T
        in_simplex = indices[indices.sum(1) == order]
        rule = (in_simplex + 1 / (mesh.dim + 1)) / (order + 1)  # barycentric, and equally weighted
        corners = self.points[mesh.cells]
        moments = np.zeros(mesh.cells.shape)
        for weight in rule:
            moments += np.outer(function(weight @ corners) * mesh.volumes / len(rule), weight)
        return np.bincount(mesh.cells.ravel(), moments.ravel()) / mesh.hat_volumes

    def are_rough(self, values: Floats, means: Floats) -> Flags:
        return self.misses(values, means) | (abs(values - means) > ROUGH * means.max())

    def misses(self, values: Floats, means: Floats) -> bool:
        """Whether a density is narrower than the cells."""
        hats = self._mesh.hat_volumes
        return bool(abs((values - means) @ hats) > MISSED * (means @ hats))


def node_masses(density: Density, mesh: Mesh, volumes: Floats, states: list[int], smooth: bool) -> Floats:
    """They sum to one, and are flat along the other states.

    No jumps are sought in a problem known to be `smooth`, since a slope at a wall would pass for one.
    """
    cells = HatCells(mesh, states=states)
    values = density(cells.points)
    mass_by_centres = density(cells.points[mesh.cells].mean(1)) @ mesh.volumes
    is_surely_resolved = abs(values @ volumes - mass_by_centres) < MISSED / 4 * mass_by_centres
    if density.formula is not None and not smooth:
        values = node_values(density, cells)[0]
    elif not is_surely_resolved:  # or else the costly means are spared
        means = cells.means(density)
        if cells.misses(values, means):
            values = means
    if not values.max() > 0:
        raise InputError(f"{density.key}: has no mass on the mesh; give a smaller solver.mesh_size")
    return values * volumes / (values @ volumes)


class NodalCoefficients:
    """On nodes that stand still, where the means of what does not change are taken once."""

    def __init__(self, problem: Problem, jumps: Jumps, mesh: Mesh, nodes: Ints) -> None:
        self._problem = problem
        self._jumps = jumps
        self._points = mesh.points[nodes]
        self._cells = HatCells(mesh, nodes) if jumps else None
        self._steady: dict[str, Floats] = {}

    def __call__(self, part: Coefficient, t: float) -> Floats:
        if self._cells is None or part.key not in self._jumps:
            return part(t, self._points)
        changes = self._jumps.timed & {part.key, self._problem.noise.key}
        if changes or part.key not in self._steady:
            self._steady[part.key] = coefficient_means(self._problem, self._jumps, part, t, self._cells)
        return self._steady[part.key]
