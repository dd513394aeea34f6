"""The gradient of a nodal field, at the nodes."""

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.geometry.mesh import Mesh


class Gradient:
    """A weighted least-squares fit to the differences along each node's edges.

    With the stiffness over the squared length as weight, it is the second-order central
    difference on a graded lattice. A mean of the cells' gradients is only first order.
    """

    def __init__(self, mesh: Mesh, edges: Ints, weights: Floats) -> None:
        count, dim = mesh.points.shape
        node, other = np.r_[edges, edges[:, ::-1]].T
        sides, weights = (mesh.points[other] - mesh.points[node]) / mesh.extent, np.tile(weights, 2)
        weights = np.maximum(weights, 0) + 1e-9 * np.bincount(node, abs(weights))[node]
        normal = np.zeros((count, dim, dim))
        np.add.at(normal, node, weights[:, None, None] * sides[:, :, None] * sides[:, None, :])
        entries = np.einsum("kij,kj->ki", np.linalg.inv(normal)[node], weights[:, None] * sides) / mesh.extent
        rows = np.tile((node[:, None] * dim + np.arange(dim)).ravel(), 2)
        columns = np.r_[other.repeat(dim), node.repeat(dim)]
        self._matrix = csr_array((np.r_[entries.ravel(), -entries.ravel()], (rows, columns)), (count * dim, count))

    def __call__(self, values: Floats) -> Floats:
        return (self._matrix @ values).reshape(len(values), -1)
