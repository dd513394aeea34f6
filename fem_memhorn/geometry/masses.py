"""A density as masses at the nodes, and as random points."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import entr

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.errors import InputError
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.model.densities import Density


def node_masses(
    density: Density, mesh: Mesh, volumes: Floats, states: list[int] | None = None, smooth: bool = False
) -> Floats:
    """Masses that sum to one. A density of some `states` is flat along the others.

    Point values add no width to a smooth density. Where it has an edge, or is narrower than the
    cells, they would misplace mass, and its mean under the node's hat function is taken. No edges are sought
    in a density known to be `smooth`, since a slope at a wall would pass for one.
    """
    points = mesh.points if states is None else mesh.points[:, states]
    masses = _node_values(density, mesh, volumes, points, smooth)[0] * volumes
    return masses / masses.sum()


def entropy_of_rounding(density: Density, mesh: Mesh, volumes: Floats, states: list[int]) -> float:
    """How much entropy `node_masses` adds to a formula by rounding its edges."""
    if density.formula is None:
        return 0.0
    points = mesh.points[:, states]
    values, rough = _node_values(density, mesh, volumes, points, smooth=False)
    if not rough.any():
        return 0.0
    gains = entr(values) - _hat_means(lambda x: entr(density(x)), mesh, points)
    return float((gains * rough) @ volumes / (values @ volumes))


def _node_values(density: Density, mesh: Mesh, volumes: Floats, points: Floats, smooth: bool) -> tuple[Floats, Flags]:
    """And which of them are means."""
    values, seeks_edges = density(points), density.formula is not None and not smooth
    at_centres = density(points[mesh.cells].mean(1)) @ mesh.volumes
    if not seeks_edges and abs(values @ volumes - at_centres) < 0.005 * at_centres:  # spares the costly means
        return values, np.zeros(len(values), bool)
    means = _hat_means(density, mesh, points)
    if not means.max() > 0:
        raise InputError(f"{density.key}: has no mass on the mesh; give a smaller solver.mesh_size")
    unresolved = abs(values @ volumes / (means @ _hats(mesh)) - 1) > 0.02
    rough = unresolved | (seeks_edges & (abs(values - means) > 0.04 * means.max()))
    return np.where(rough, means, values), rough


def _hats(mesh: Mesh) -> Floats:
    return np.bincount(mesh.cells.ravel(), mesh.volumes.repeat(mesh.dim + 1)) / (mesh.dim + 1)


def _hat_means(function: Callable[[Floats], Floats], mesh: Mesh, points: Floats) -> Floats:
    weights, corners, moments = _rule(mesh.dim), points[mesh.cells], np.zeros(mesh.cells.shape)
    for weight in weights:
        moments += np.outer(function(weight @ corners) * mesh.volumes / len(weights), weight)
    return np.bincount(mesh.cells.ravel(), moments.ravel()) / _hats(mesh)


def _rule(dim: int) -> Floats:
    """Barycentric coordinates of equally weighted points, symmetric and spread through a simplex."""
    order = 5 - dim
    grid = np.indices((order + 1,) * (dim + 1)).reshape(dim + 1, -1).T
    return (grid[grid.sum(1) == order] + 1 / (dim + 1)) / (order + 1)


class MeshLayer:
    """A mesh, as the particle check reads it."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh

    def interpolate(self, values: Floats, x: Floats) -> Floats:
        return self._mesh.interpolate(values, self._mesh.locate(x))

    def draw(self, density: Callable[[Floats], Floats], guide: Floats, count: int, rng: np.random.Generator) -> Floats:
        return draw(density, self._mesh, guide, count, rng)


def draw(
    density: Callable[[Floats], Floats], mesh: Mesh, guide: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Points of `density`, resampled from more that are placed where its nodal values `guide` are large."""
    height = np.maximum(guide, 0)[mesh.cells].mean(1)
    height += 0.01 * (height @ mesh.volumes) / mesh.volumes.sum()
    cells = systematic(height * mesh.volumes, 4 * count, rng)
    weights = rng.standard_exponential((len(cells), mesh.dim + 1))
    weights /= weights.sum(1, keepdims=True)
    points = np.einsum("ki,kij->kj", weights, mesh.points[mesh.cells[cells]])
    return rng.permutation(points[systematic(np.maximum(density(points), 0) / height[cells], count, rng)])


def systematic(weights: Floats, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices drawn in proportion to the weights, with less chance in it than independent draws have."""
    total = np.cumsum(weights)
    return np.searchsorted(total, (np.arange(count) + rng.random()) * math.nextafter(total[-1], 0) / count)
