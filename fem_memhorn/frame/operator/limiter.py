"""Where S has a cliff that the nodes cannot resolve, the damping turns to the first order.

High-order differences overshoot there. A strong input steers into the overshoot, and the false reward grows.
"""

import numpy as np

from fem_memhorn.frame.operator.differences import Differencer
from fem_memhorn.frame.operator.tables import Coefficients
from fem_memhorn.frame.operator.terms import Terms
from fem_memhorn.runtime.arrays import TINY, Floats

ROUGH = 0.025  # the damping over the slope. It is 0.2 at a jump or a kink, and 0.004 in a wave eight cells long


def first_order_shares(differencer: Differencer, coefficients: Coefficients, differences: Floats) -> Floats:
    """From 0 to 1, by axis and node. Collective."""
    shares = np.empty(coefficients.spacings.shape)
    for k, axis in enumerate(coefficients.axes):
        slope, damping, _ = differences[k]
        slopes = differencer.apply(axis.mean, slope**2)
        dampings = differencer.apply(axis.mean, damping**2)
        shares[k] = dampings**2 / (dampings**2 + (ROUGH**2 * slopes) ** 2 + TINY)
    shares *= _beyond_noise(coefficients, differences)
    shares *= _beyond_reference(coefficients.terms, differences)
    return shares


def _beyond_noise(coefficients: Coefficients, differences: Floats) -> Floats:
    """The share of first-order upwinding that the noise does not already give: 1 − 1/Péclet."""
    terms = coefficients.terms
    spacings = coefficients.spacings
    slopes = differences[:, 0]
    bends = differences[:, 2]
    unlimited = terms.push + (terms.inputs * slopes[:, None]).sum(0)
    controls = unlimited.clip(coefficients.limits[:, :1], coefficients.limits[:, 1:])
    velocities = terms.drift + (terms.inputs * controls).sum(1)
    jumps = (terms.inputs**2).sum(1) * spacings * abs(bends)  # in the velocity, over a cell
    speeds = abs(velocities) + jumps
    share: Floats = np.maximum(1 - terms.noise.diagonal().T / (speeds * spacings + TINY), 0)
    return share


def _beyond_reference(terms: Terms, differences: Floats) -> Floats:
    """The share of an upward bend in S′ that S itself has. Smoothing the rest would raise S to a false reward."""
    bends = differences[:, 2]
    own = np.maximum(bends - terms.reference_bend, 0)
    return np.where(bends > 0, own / np.maximum(bends, TINY), 1)
