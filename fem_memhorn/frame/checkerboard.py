"""Waves that alternate from node to node.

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
    cube, weights = values.reshape(lattice.shape), weights.reshape(lattice.shape)
    for k, period in enumerate(lattice.periods):
        if lattice.shape[k] <= ORDER:
            continue
        width = [(ORDER, ORDER) if axis == k else (0, 0) for axis in range(cube.ndim)]
        own, heavy = (np.pad(part, width, "wrap") if period else part for part in (cube, weights))
        fluxes = sliding_window_view(heavy, ORDER + 1, k).min(-1) * np.diff(own, ORDER, k)
        cube = cube + np.diff(fluxes if period else np.pad(fluxes, width), ORDER, k) / (4**ORDER * weights)
    return cube.ravel()
