"""Checkerboard modes: waves that alternate from node to node.

Central differences see no slope in them, so they move no mass, and the recursion cannot tell that it has too much of
them. They pile up in the multiplier until the damping prints them on the density, and the terminal error stalls.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_memhorn.geometry import Lattice
from fem_memhorn.runtime.arrays import Floats

ORDER = 5  # odd; with a lower one, short waves that do move mass would be lost too


def without_checkerboard(lattice: Lattice, values: Floats, weights: Floats) -> Floats:
    """Each difference counts by its lightest node, so that a cliff in the tails does not ring into the mass."""
    cube = values.reshape(lattice.shape)
    weights = weights.reshape(lattice.shape)
    for k, period in enumerate(lattice.periods):
        if lattice.shape[k] > ORDER:
            cube = _filtered_along(k, cube, weights, is_periodic=bool(period))
    return cube.ravel()


def _filtered_along(axis: int, cube: Floats, weights: Floats, is_periodic: bool) -> Floats:
    """A step of diffusion of order 2 ORDER, just long enough to remove the shortest wave."""
    margins = [(ORDER, ORDER) if k == axis else (0, 0) for k in range(cube.ndim)]
    padded = np.pad(cube, margins, "wrap") if is_periodic else cube
    padded_weights = np.pad(weights, margins, "wrap") if is_periodic else weights
    lightest = sliding_window_view(padded_weights, ORDER + 1, axis).min(-1)
    fluxes = lightest * np.diff(padded, ORDER, axis)
    if not is_periodic:
        fluxes = np.pad(fluxes, margins)  # nothing flows through the ends
    filtered: Floats = cube + np.diff(fluxes, ORDER, axis) / (4**ORDER * weights)
    return filtered
