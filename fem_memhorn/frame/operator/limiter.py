"""Where S has a cliff that the nodes cannot resolve, the damping turns to the first order.

High-order differences overshoot there. A strong input steers into the overshoot, and the false reward grows.
"""

import numpy as np

from fem_memhorn.frame.operator import kernels
from fem_memhorn.frame.operator.slab import Slab
from fem_memhorn.frame.operator.terms import Terms
from fem_memhorn.runtime.arrays import Floats, Ints

ROUGH = 0.025  # the damping over the slope. It is 0.2 at a jump or a kink, and 0.004 in a wave eight cells long


def roughness(slab: Slab, differences: Floats, mean: Floats, run: int, offsets: Ints) -> Floats:
    """From 0 to 1 at each node, along one axis. `mean` is the table of a mean over the stencil. Collective."""
    padded, found = slab.scratch[0], np.empty((2, slab.size))
    for squares, out in zip(differences[:2] ** 2, found, strict=True):
        slab.spread(squares, padded)
        kernels.apply(mean, run, offsets, padded, slab.origin, out, False)
    slopes, dampings = found
    share: Floats = dampings**2 / (dampings**2 + (ROUGH**2 * slopes) ** 2 + 1e-300)
    return share


def beyond_noise(terms: Terms, limits: Floats, differences: Floats, spacings: Floats) -> Floats:
    """The share of first-order upwinding that the noise does not already give, by axis and node: 1 − 1/Péclet."""
    slopes, bends = differences[:, 0], differences[:, 2]
    controls = (terms.push + (terms.inputs * slopes[:, None]).sum(0)).clip(limits[:, :1], limits[:, 1:])
    speeds = abs(terms.drift + (terms.inputs * controls).sum(1)) + (terms.inputs**2).sum(1) * spacings * abs(bends)
    share: Floats = np.maximum(1 - terms.noise.diagonal().T / (speeds * spacings + 1e-300), 0)
    return share


def beyond_reference(terms: Terms, differences: Floats) -> Floats:
    """The share of an upward bend in S′ that S itself has. Smoothing the rest would raise S to a false reward."""
    bends = differences[:, 2]
    return np.where(bends > 0, np.maximum(bends - terms.reference_bend, 0) / np.maximum(bends, 1e-300), 1)
