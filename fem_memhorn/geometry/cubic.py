"""Compiled cubic interpolation on a tensor product of up to four uneven axes."""

import numpy as np

from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.compiled import compiled, unsigned, vectorised

BLOCK = 128  # points that are placed along one axis at a time, so that their searches overlap
MANY = 5  # components, from which it pays to sum all of them at once


@compiled
def interpolate(table: Floats, counts: Ints, periods: Floats, values: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Values of shape (nodes, components) at the nearest points of the region, and how far each z is beyond it.

    Each row of the table is an axis, with two nodes of padding at each end.
    """
    n, components = len(counts), values.shape[1]
    found, beyond = np.zeros((len(z), components)), np.zeros(z.shape)
    # The axes are the last n of four, and the others have a single node of weight one.
    weights, nodes, taps = np.ones((4, BLOCK, 4)), np.zeros((4, BLOCK, 4), np.uint64), np.ones(4, np.uint64)
    taps[4 - n :] = 4
    for first in range(0, len(z), BLOCK):
        block, stride = slice(first, first + BLOCK), len(values)
        for k in range(n):
            stride //= counts[k]
            row = 4 - n + k
            _weigh(table[k], counts[k], periods[k], stride, z[block, k], beyond[block, k], weights[row], nodes[row])
        out = found[block]
        if components >= MANY:
            _sum_runs(values, weights, nodes, taps, out)
            continue
        for p in range(unsigned(len(out))):
            a, b, c, d = weights[3, p, 0], weights[3, p, 1], weights[3, p, 2], weights[3, p, 3]
            e, f, g, h = nodes[3, p, 0], nodes[3, p, 1], nodes[3, p, 2], nodes[3, p, 3]
            for part in range(unsigned(components)):
                total = 0.0
                for i in range(taps[0]):
                    for j in range(taps[1]):
                        for m in range(taps[2]):
                            at = nodes[0, p, i] + nodes[1, p, j] + nodes[2, p, m]
                            line = a * values[at + e, part] + b * values[at + f, part]
                            line += c * values[at + g, part] + d * values[at + h, part]
                            total += weights[0, p, i] * weights[1, p, j] * weights[2, p, m] * line
                out[p, part] = total
    return found, beyond


@vectorised
def mix(weights: Floats, a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """The weighted sum of four fields of shape (nodes, components), in one pass over the memory."""
    out, (p, q, r, s) = np.empty(a.size), weights
    e, f, g, h = a.ravel(), b.ravel(), c.ravel(), d.ravel()
    for i in range(unsigned(len(out))):
        out[i] = p * e[i] + q * f[i] + r * g[i] + s * h[i]
    return out.reshape(a.shape)


@vectorised
def _sum_runs(values: Floats, weights: Floats, nodes: Ints, taps: Ints, out: Floats) -> None:
    """The last axis is summed last. Unless they wrap round, its four nodes are one run in memory, which vectorises."""
    flat, width = values.ravel(), unsigned(values.shape[1])
    sums = np.empty(4 * values.shape[1])
    for p in range(unsigned(len(out))):
        runs = unsigned(1 if nodes[3, p, 0] < nodes[3, p, 3] else 4)
        length = unsigned(len(sums)) // runs
        sums.fill(0.0)
        for run in range(runs):
            for i in range(taps[0]):
                for j in range(taps[1]):
                    for m in range(taps[2]):
                        first = (nodes[0, p, i] + nodes[1, p, j] + nodes[2, p, m] + nodes[3, p, run]) * width
                        weight = weights[0, p, i] * weights[1, p, j] * weights[2, p, m]
                        for k in range(length):
                            sums[run * length + k] += weight * flat[first + k]
        for node in range(unsigned(4)):
            for part in range(width):
                out[p, part] += weights[3, p, node] * sums[node * width + part]


@compiled
def _weigh(
    axis: Floats, count: int, period: float, stride: int, z: Floats, beyond: Floats, weights: Floats, nodes: Ints
) -> None:
    """The four nodes around each z, and Lagrange's weights on them."""
    low, high = axis[2], axis[count + 1]
    for p in range(unsigned(len(z))):
        if period > 0:
            at = z[p] - period * np.floor((z[p] - low) / period)
        else:
            at = min(max(z[p], low), high)
            beyond[p] = z[p] - at
        below, left = 2, count
        while left > 1:  # with no branch on z, which could not be predicted
            half = left >> 1
            below += half * (axis[unsigned(below + half)] <= at)
            left -= half
        first = below - 1 if period > 0 else min(max(below - 1, 2), count - 2)
        a, b = axis[unsigned(first)], axis[unsigned(first + 1)]
        c, d = axis[unsigned(first + 2)], axis[unsigned(first + 3)]
        u = (at - b) * (at - c) * (at - d) / ((a - b) * (a - c) * (a - d))
        v = (at - a) * (at - c) * (at - d) / ((b - a) * (b - c) * (b - d))
        w = (at - a) * (at - b) * (at - d) / ((c - a) * (c - b) * (c - d))
        weights[p, 0], weights[p, 1], weights[p, 2], weights[p, 3] = u, v, w, 1 - u - v - w
        for i in range(4):
            node = first + i - 2
            nodes[p, i] = (node + count * (node < 0) - count * (node >= count)) * stride
