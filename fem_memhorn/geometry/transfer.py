"""Carrying a nodal field from one mesh to the next."""

from collections.abc import Callable

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.gradient import Gradient
from fem_memhorn.geometry.mesh import Mesh


def transfer(source: Mesh, gradient: Gradient, target: Mesh) -> Callable[[Floats], Floats]:
    """Interpolation between meshes that is exact for quadratics, and limited so that cliffs do not overshoot."""
    if source is target:
        return lambda values: values
    cells, weights = source.locate_nearest(target.points)
    nodes = source.cells[cells]
    offsets = weights[:, :, None] * (target.points[:, None] - source.points[nodes]) / 2

    def carry(values: Floats) -> Floats:
        corners = values[nodes]
        bend, room = np.einsum("kij,kij->k", gradient(values)[nodes], offsets), np.ptp(corners, axis=1) / 4
        return np.vecdot(weights, corners) + bend.clip(-room, room)

    return carry
