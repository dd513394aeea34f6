"""The lengths and volumes that belong to the nodes of a lattice."""

import math

import numpy as np

from fem_memhorn.runtime.arrays import Floats


def middles(values: Floats) -> Floats:
    return (values[1:] + values[:-1]) / 2


def dual_lengths(axis: Floats) -> Floats:
    return np.diff(np.concatenate([axis[:1], middles(axis), axis[-1:]]))


def lattice_volumes(axes: list[Floats]) -> Floats:
    return math.prod(np.ix_(*map(dual_lengths, axes)), start=np.ones(1))


def lines_along(values: np.ndarray, k: int) -> np.ndarray:
    """A lattice's values, with a column for each line along axis k."""
    return np.moveaxis(values, k, 0).reshape(values.shape[k], -1)


def slowly_growing(sizes: Floats, slope: Floats) -> Floats:
    """The largest sizes, none above those given, that change no faster than `slope` does."""
    sizes = np.minimum.accumulate(sizes - slope) + slope
    return np.minimum.accumulate((sizes + slope)[::-1])[::-1] - slope
