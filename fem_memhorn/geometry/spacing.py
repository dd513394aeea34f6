"""The lengths and volumes that belong to the nodes of a lattice."""

import math

import numpy as np

from fem_memhorn.arrays import Floats


def middles(values: Floats) -> Floats:
    return (values[1:] + values[:-1]) / 2


def dual_lengths(axis: Floats) -> Floats:
    return np.diff(np.concatenate([axis[:1], middles(axis), axis[-1:]]))


def lattice_volumes(axes: list[Floats]) -> Floats:
    return math.prod(np.ix_(*map(dual_lengths, axes)), start=np.ones(1))
