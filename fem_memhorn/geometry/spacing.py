"""The lengths and volumes that belong to the nodes of a lattice."""

import math

import numpy as np

from fem_memhorn.arrays import Floats


def dual_lengths(axis: Floats) -> Floats:
    return np.diff(np.r_[axis[0], (axis[1:] + axis[:-1]) / 2, axis[-1]])


def lattice_volumes(axes: list[Floats]) -> Floats:
    return math.prod(np.ix_(*map(dual_lengths, axes)), start=np.ones(1))
