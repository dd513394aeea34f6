"""What means need of the cells around a grid's nodes: which of them a jump cuts, and points that fill them."""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Flags, Floats, Ints
from fem_memhorn.survey.jumps import Field, columns

CUT = 0.1  # of a function's range in a cell: a jump leaves at least four times this beyond the best linear fit
BATCH = 4096  # cells that are sampled at once
# Generators of lattice rules, whose points are evenly spread along every axis.
_RULES = {True: (13, (1, 5, 3, 2)), False: (89, (1, 34, 23, 12))}


@dataclass
class Cut:
    """Row k of `shares` makes the mean around node `nodes[k]` from values at the `points`."""

    nodes: Ints
    points: Floats
    shares: csr_array

    def by_entry(self, at_points: Floats) -> Floats:
        """For each entry of `shares`, the value at its point."""
        found: Floats = at_points[self.shares.indices]
        return found

    def spread(self, at_nodes: Floats) -> Floats:
        """For each entry of `shares`, the value at its node."""
        return at_nodes.repeat(np.diff(self.shares.indptr), 0)

    def over_cells(self, operation: np.ufunc, at_entries: Floats) -> Floats:
        """For each node, its entries reduced by that operation."""
        return operation.reduceat(at_entries, self.shares.indptr[:-1])


class Cells(Protocol):
    points: Floats  # the nodes

    def cut_by(self, field: Field) -> Cut: ...

    def means(self, function: Field) -> Floats:
        """Around each node."""

    def are_rough(self, values: Floats, means: Floats) -> Flags:
        """Where a function's values at the nodes differ from its means as a smooth one's would not."""

    def eased(self, costs: Floats, nodes: Ints, lam: float) -> Floats:
        """The costs, with the cliffs at those nodes no steeper than the scheme can bear."""


@functools.cache
def cube_points(dim: int, few: bool) -> Floats:
    """They fill the unit cube, and are symmetric about its middle."""
    count, generator = _RULES[few]
    return (np.outer(np.arange(count) - count // 2, generator[:dim]) / count + 0.5) % 1


def is_cut(field: Field, probes: Floats, frames: Floats) -> Flags:
    """Each probe is a mix of a cell's `frames`. The corners are among them, so no straight jump slips between."""
    beyond_linear = np.eye(len(probes)) - probes @ np.linalg.pinv(probes)
    found = []
    for first in range(0, frames.shape[1], BATCH):
        x = np.tensordot(probes, frames[:, first : first + BATCH], 1)
        values = columns(field, x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)
        misfits = abs(np.tensordot(beyond_linear, values, 1)).max(0)
        allowed = CUT * np.ptp(values, axis=0) + SINGLE_ROUND_OFF * abs(values).max(0)
        found.append((misfits > allowed).any(1))
    return np.concatenate(found)


def mean_weights(weights: Floats, rows: Ints, places: Ints, count: int) -> csr_array:
    """The matrix of `count` rows with those entries, each row scaled to a sum of one."""
    shape = (count, places.max(initial=-1) + 1)
    return csr_array((weights / np.bincount(rows, weights, count)[rows], (rows, places)), shape)
