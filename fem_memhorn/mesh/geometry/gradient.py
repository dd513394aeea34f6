"""The gradient of a nodal field, and the interpolation between meshes that it allows."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import ROUND_OFF, Floats, Ints


class Gradient:
    """A weighted least-squares fit to the differences along each node's edges.

    With the stiffness over the squared length as weight, it is the second-order central
    difference on a graded lattice. A mean of the cells' gradients is only first order.
    """

    def __init__(self, mesh: Mesh, edges: Ints, weights: Floats) -> None:
        count, dim = mesh.points.shape
        node, other = np.r_[edges, edges[:, ::-1]].T
        sides = (mesh.points[other] - mesh.points[node]) / mesh.extent
        weights = np.tile(weights, 2)
        # Every edge counts a little, so that each node's fit has one solution.
        weights = np.maximum(weights, 0) + ROUND_OFF * np.bincount(node, abs(weights))[node]

        normal_matrices = np.zeros((count, dim, dim))
        np.add.at(normal_matrices, node, weights[:, None, None] * sides[:, :, None] * sides[:, None, :])
        inverses = np.linalg.inv(normal_matrices)[node]
        per_rise = (np.einsum("kij,kj->ki", inverses, weights[:, None] * sides) / mesh.extent).ravel()

        # An edge's rise is the value at its other end, less that at the node.
        entries = np.r_[per_rise, -per_rise]
        rows = np.tile((node[:, None] * dim + np.arange(dim)).ravel(), 2)
        columns = np.r_[other.repeat(dim), node.repeat(dim)]
        self._matrix = csr_array((entries, (rows, columns)), (count * dim, count))

    def __call__(self, values: Floats) -> Floats:
        return (self._matrix @ values).reshape(len(values), -1)


def transfer(source: Mesh, gradient: Gradient, target: Mesh) -> Callable[[Floats], Floats]:
    """Interpolation between meshes that is exact for quadratics, and limited so that cliffs do not overshoot."""
    if source is target:
        return lambda values: values
    cells, weights = source.locate_nodes(target)
    nodes = source.cells[cells]
    offsets = weights[:, :, None] * (target.points[:, None] - source.points[nodes]) / 2
    linear = _rows(weights, nodes, len(source.points))
    curved = _rows(offsets, nodes[:, :, None] * source.dim + np.arange(source.dim), source.points.size)

    def carry(values: Floats) -> Floats:
        room = np.ptp(values[source.cells], axis=1)[cells] / 4
        carried: Floats = linear @ values + (curved @ gradient(values).ravel()).clip(-room, room)
        return carried

    return carry


def _rows(entries: Floats, columns: Ints, width: int) -> csr_array:
    """A matrix with as many entries in each row."""
    starts = np.arange(len(entries) + 1) * entries[0].size
    return csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), width))
