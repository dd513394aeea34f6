"""A density on a box whose states may wrap round."""

import itertools
from collections.abc import Callable

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.space import Space
from fem_memhorn.model.densities import Density

REACH = 7  # standard deviations


def on_space(density: Density, space: Space) -> Callable[[Floats], Floats]:
    """A mixture is summed over the turns that its Gaussians reach. A formula is read within the box."""
    if not density.components:
        return lambda x: density(space.fold(x))
    means = np.array([mean for _, mean, _ in density.components])
    reaches = REACH * np.sqrt([covariance.diagonal() for _, _, covariance in density.components])
    turns = []
    for low, high, start, period in zip(
        (means - reaches).min(0), (means + reaches).max(0), space.low, space.periods, strict=True
    ):
        turns.append(period * np.arange((low - start) // period, (high - start) // period + 1) if period else [0.0])
    shifts = np.array(list(itertools.product(*turns)))
    return lambda x: sum((density(space.wrap(x) + shift) for shift in shifts), np.zeros(len(x)))
