"""Points that stand for a density with little chance in them."""

import math

import numpy as np
from scipy.special import ndtri

from fem_memhorn.runtime.arrays import Floats


def even_points(count: int, dim: int) -> Floats:
    """Points spread evenly through the unit cube, by steps of the generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    steps: Floats = ratio ** -np.arange(1.0, dim + 1)
    return np.asarray(0.5 + np.outer(np.arange(1, count + 1), steps), float) % 1


def normal_points(count: int, dim: int) -> Floats:
    """Evenly spread points with exactly the mean, covariance and symmetry of a standard normal density."""
    half = ndtri(even_points(count // 2, dim))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half])


def systematic(weights: Floats, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices drawn in proportion to the weights, with less chance in it than independent draws have."""
    total = np.cumsum(weights)
    return np.searchsorted(total, (np.arange(count) + rng.random()) * math.nextafter(total[-1], 0) / count)
