"""Compiled cubic interpolation on a tensor product of up to four uneven axes."""

import numpy as np

from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.compiled import compiled, unsigned, vectorised

BLOCK = 128  # points that are placed along one axis at a time, so that their searches overlap


@compiled
def interpolate(table: Floats, counts: Ints, periods: Floats, values: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Values of shape (nodes, components) at the nearest points of the region, and how far each z is beyond it.

    Each row of the table is an axis, with two nodes of padding at each end.
    """
    found = np.zeros((len(z), values.shape[1]))
    beyond = np.zeros(z.shape)
    # For each of four axes and each point, four nodes and their weights. The lattice's axes are the last ones, and
    # the others have a single node of weight one.
    unused = 4 - len(counts)
    weights = np.ones((4, BLOCK, 4))
    nodes = np.zeros((4, BLOCK, 4), np.uint64)
    taps = np.ones(4, np.uint64)
    taps[unused:] = 4
    for first in range(0, len(z), BLOCK):
        block = slice(first, first + BLOCK)
        stride = len(values)
        for k in range(len(counts)):
            stride //= counts[k]
            row = unused + k
            _weigh(table[k], counts[k], periods[k], stride, z[block, k], beyond[block, k], weights[row], nodes[row])
        _sum(values, weights, nodes, taps, found[block])
    return found, beyond


@vectorised
def mix(weights: Floats, a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """The weighted sum of four fields of shape (nodes, components), in one pass over the memory."""
    weight_a, weight_b, weight_c, weight_d = weights
    flat_a = a.ravel()
    flat_b = b.ravel()
    flat_c = c.ravel()
    flat_d = d.ravel()
    out = np.empty(a.size)
    for i in range(unsigned(len(out))):
        out[i] = weight_a * flat_a[i] + weight_b * flat_b[i] + weight_c * flat_c[i] + weight_d * flat_d[i]
    return out.reshape(a.shape)


@vectorised
def _sum(values: Floats, weights: Floats, nodes: Ints, taps: Ints, out: Floats) -> None:
    """The last axis is summed last. Unless they wrap round, its four nodes are one run in memory, which vectorises."""
    flat = values.ravel()
    components = unsigned(values.shape[1])
    sums = np.empty(4 * values.shape[1])
    for p in range(unsigned(len(out))):
        runs = unsigned(1 if nodes[3, p, 0] < nodes[3, p, 3] else 4)
        length = unsigned(len(sums)) // runs
        sums.fill(0.0)
        for run in range(runs):
            for i in range(taps[0]):
                for j in range(taps[1]):
                    plane = nodes[0, p, i] + nodes[1, p, j] + nodes[3, p, run]
                    plane_weight = weights[0, p, i] * weights[1, p, j]
                    for m in range(taps[2]):
                        first = (plane + nodes[2, p, m]) * components
                        weight = plane_weight * weights[2, p, m]
                        for k in range(length):
                            sums[run * length + k] += weight * flat[first + k]
        for node in range(unsigned(4)):
            for component in range(components):
                out[p, component] += weights[3, p, node] * sums[node * components + component]


@compiled
def _weigh(
    axis: Floats, count: int, period: float, stride: int, z: Floats, beyond: Floats, weights: Floats, nodes: Ints
) -> None:
    """The four nodes around each z, and Lagrange's weights on them."""
    low = axis[2]
    high = axis[count + 1]
    for p in range(unsigned(len(z))):
        if period > 0:
            at = z[p] - period * np.floor((z[p] - low) / period)
        else:
            at = min(max(z[p], low), high)
            beyond[p] = z[p] - at

        below = 2
        candidates = count
        while candidates > 1:  # a bisection with no branch on z, which could not be predicted
            half = candidates >> 1
            below += half * (axis[unsigned(below + half)] <= at)
            candidates -= half
        first = below - 1 if period > 0 else min(max(below - 1, 2), count - 2)

        a = axis[unsigned(first)]
        b = axis[unsigned(first + 1)]
        c = axis[unsigned(first + 2)]
        d = axis[unsigned(first + 3)]
        weights[p, 0] = (at - b) * (at - c) * (at - d) / ((a - b) * (a - c) * (a - d))
        weights[p, 1] = (at - a) * (at - c) * (at - d) / ((b - a) * (b - c) * (b - d))
        weights[p, 2] = (at - a) * (at - b) * (at - d) / ((c - a) * (c - b) * (c - d))
        weights[p, 3] = 1 - weights[p, 0] - weights[p, 1] - weights[p, 2]
        for i in range(4):
            node = first + i - 2
            wrapped = node + count * (node < 0) - count * (node >= count)
            nodes[p, i] = wrapped * stride
