"""Compiled cubic interpolation on a tensor product of up to four uneven axes."""

import numba
import numpy as np

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.compiled import compiled


@numba.njit(inline="always")
def _first_node(table: Floats, k: int, count: int, z: float, wraps: bool) -> int:
    """In a row of the table, which has two nodes of padding, the first of the four nodes around z."""
    low = 2
    left = count
    while left > 1:  # with no branch on z, which could not be predicted
        half = left >> 1
        low += half * (table[k, np.uint64(low + half)] <= z)
        left -= half
    return low - 1 if wraps else min(max(low - 1, 2), count - 2)


@compiled
def interpolate(table: Floats, counts: Ints, periods: Floats, values: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Values of shape (nodes, components) at the nearest points of the region, and how far each z is beyond it."""
    n, components = len(counts), values.shape[1]
    found, beyond = np.zeros((len(z), components)), np.zeros(z.shape)
    # The axes are the last n of four, and the others have a single node of weight one.
    weights, nodes, taps = np.ones((4, 4)), np.zeros((4, 4), np.uint64), np.ones(4, np.int64)
    taps[4 - n :] = 4
    strides = np.ones(n, np.int64)
    for k in range(n - 1, 0, -1):
        strides[k - 1] = strides[k] * counts[k]
    for p in range(len(z)):
        for k in range(n):
            count, at, wraps = counts[k], z[p, k], periods[k] > 0
            if wraps:
                at -= periods[k] * np.floor((at - table[k, 2]) / periods[k])
            else:
                at = min(max(at, table[k, 2]), table[k, count + 1])
                beyond[p, k] = z[p, k] - at
            first, row = _first_node(table, k, count, at, wraps), 4 - n + k
            a, b, c, d = table[k, first], table[k, first + 1], table[k, first + 2], table[k, first + 3]
            weights[row, 0] = (at - b) * (at - c) * (at - d) / ((a - b) * (a - c) * (a - d))
            weights[row, 1] = (at - a) * (at - c) * (at - d) / ((b - a) * (b - c) * (b - d))
            weights[row, 2] = (at - a) * (at - b) * (at - d) / ((c - a) * (c - b) * (c - d))
            weights[row, 3] = 1 - weights[row, 0] - weights[row, 1] - weights[row, 2]
            for i in range(4):
                index = first + i - 2
                index += count if index < 0 else -count if index >= count else 0
                nodes[row, i] = index * strides[k]
        for component in range(components):
            total = 0.0
            for i in range(taps[0]):
                for j in range(taps[1]):
                    for k in range(taps[2]):
                        base, line = nodes[0, i] + nodes[1, j] + nodes[2, k], 0.0
                        for last in range(4):
                            line += weights[3, last] * values[base + nodes[3, last], component]
                        total += weights[0, i] * weights[1, j] * weights[2, k] * line
            found[p, component] = total
    return found, beyond
