"""Carrying a nodal field from one mesh to the next."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.geometry.gradient import Gradient
from fem_memhorn.geometry.mesh import Mesh


def transfer(source: Mesh, gradient: Gradient, target: Mesh) -> Callable[[Floats], Floats]:
    """Interpolation between meshes that is exact for quadratics, and limited so that cliffs do not overshoot."""
    if source is target:
        return lambda values: values
    cells, weights = source.locate_nearest(target.points)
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
