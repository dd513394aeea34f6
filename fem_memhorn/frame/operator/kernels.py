"""Compiled loops over the nodes of a lattice, flattened in C order.

A `table` holds the bands of a stencil along one axis. Its columns repeat over the nodes, each
serving a `run` of neighbours in memory. A `padded` vector has this rank's nodes from `origin` on.
A field with a single column is the same at every node.
"""

import numba
import numpy as np

from fem_memhorn.runtime.arrays import Flags, Floats, Ints
from fem_memhorn.runtime.compiled import unsigned, vectorised

BLOCK = 1024  # nodes whose results stay in the first cache
PLAIN = 7  # the bands that are evenly spaced, and are summed in one pass; any others wrap round


@numba.njit(inline="always")
def _copy(out: Floats, a: Floats) -> None:
    """Numba's own assignment to a slice does not vectorise."""
    if len(a) > 1:
        for i in range(len(out)):
            out[i] = a[i]
    else:
        out.fill(a[0])


@numba.njit(inline="always")
def _add_product(out: Floats, a: Floats, b: Floats) -> None:
    if len(a) > 1:
        for i in range(len(out)):
            out[i] += a[i] * b[i]
    elif a[0] != 0:
        scale = a[0]
        for i in range(len(out)):
            out[i] += scale * b[i]


@vectorised
def weigh(values: Floats, weights: Floats, scale: float, out: Floats, adds: bool) -> None:
    """out = scale weights values, or that is added to it."""
    for i in range(len(out)):
        out[i] = scale * weights[i] * values[i] + (out[i] if adds else 0.0)


@vectorised
def apply(table: Floats, run: int, offsets: Ints, padded: Floats, origin: int, out: Floats, transposed: bool) -> None:
    """out = T padded; or, if transposed, padded += Tᵀ out."""
    columns, stride = table.shape[1], unsigned(offsets[1] - offsets[0])
    length = run if run > 1 else columns
    for line in range(len(out) // length):
        first, column = unsigned(line * length), unsigned(line % columns)
        low = unsigned(origin + line * length + offsets[0])
        if not transposed and run > 1:
            for i in range(unsigned(length)):
                total = 0.0
                for band in range(unsigned(PLAIN)):
                    total += table[band, column] * padded[low + band * stride + i]
                out[first + i] = total
        elif not transposed:
            for i in range(unsigned(length)):
                total = 0.0
                for band in range(unsigned(PLAIN)):
                    total += table[band, i] * padded[low + band * stride + i]
                out[first + i] = total
        for far in range(0 if transposed else PLAIN, len(offsets)):
            other, tap = unsigned(origin + line * length + offsets[far]), table[far, column]
            if run > 1 and tap == 0:
                continue
            for i in range(unsigned(length)):
                weight = tap if run > 1 else table[far, i]
                if transposed:
                    padded[other + i] += weight * out[first + i]
                else:
                    out[first + i] += weight * padded[other + i]


@vectorised
def multiply(
    tables: Floats, run: int, offsets: Ints, weights: Floats, padded: Floats, origin: int, own: Floats, transposed: bool
) -> None:
    """own += B padded, for B = Σ diag(weights[j]) tables[j] over three tables; or padded += Bᵀ own.

    B is not stored, since reading its bands would take longer than making them.
    """
    columns, stride = tables.shape[2], unsigned(offsets[1] - offsets[0])
    length = run if run > 1 else columns
    for line in range(len(own) // length):
        first, column = unsigned(line * length), unsigned(line % columns)
        low = unsigned(origin + line * length + offsets[0])
        if not transposed and run > 1:  # apart from the next loop, so that each reads its tables at a fixed stride
            for i in range(unsigned(length)):
                a = b = c = 0.0
                for band in range(unsigned(PLAIN)):
                    x = padded[low + band * stride + i]
                    a += tables[0, band, column] * x
                    b += tables[1, band, column] * x
                    c += tables[2, band, column] * x
                own[first + i] += a * weights[0, first + i] + b * weights[1, first + i] + c * weights[2, first + i]
        elif not transposed:
            for i in range(unsigned(length)):
                a = b = c = 0.0
                for band in range(unsigned(PLAIN)):
                    x = padded[low + band * stride + i]
                    a += tables[0, band, i] * x
                    b += tables[1, band, i] * x
                    c += tables[2, band, i] * x
                own[first + i] += a * weights[0, first + i] + b * weights[1, first + i] + c * weights[2, first + i]
        for far in range(0 if transposed else PLAIN, len(offsets)):
            other = unsigned(origin + line * length + offsets[far])
            a, b, c = tables[0, far, column], tables[1, far, column], tables[2, far, column]
            if run > 1 and a == b == c == 0:
                continue
            for i in range(unsigned(length)):
                p, q, r = (a, b, c) if run > 1 else (tables[0, far, i], tables[1, far, i], tables[2, far, i])
                weight = p * weights[0, first + i] + q * weights[1, first + i] + r * weights[2, first + i]
                if transposed:
                    padded[other + i] += weight * own[first + i]
                else:
                    own[first + i] += weight * padded[other + i]


@numba.njit(inline="always")
def _part(field: Floats, first: int, last: int) -> Floats:
    return field[first:last] if len(field) > 1 else field


@numba.njit(inline="always")
def _at_wall(speed: float, slope: float, authority: float) -> tuple[float, float, float]:
    """What upwinding adds to K at a wall, and its derivatives in the inward speed and slope.

    The slope's own feedback is kept out of the upwinding, where it would make K concave: a higher price
    at the wall would then draw less mass there, and the recursion would run away.
    """
    carried = speed - authority * slope
    gain, in_carried, in_slope = abs(carried) * slope, np.sign(carried) * slope, abs(carried)
    leaving = carried + abs(carried) + authority * slope
    if leaving < 0:
        gain -= leaving**2 / (2 * authority)
        in_carried -= leaving / authority * (1 + np.sign(carried))
        in_slope -= leaving
    return gain, in_carried, in_slope - authority * in_carried


@vectorised
def hamiltonian(
    differences: Floats,
    drift: Floats,
    push: Floats,
    source: Floats,
    inputs: Floats,
    limits: Floats,
    noise: Floats,
    spacings: Floats,
    calm: Floats,
    shock: float,
    is_steady: bool,
    rough: Floats,
    outward: Floats,
    walls: Flags,
    is_unlimited: bool,
    rate: Floats,
    weights: Floats,
) -> None:
    """K at each node without the mixed derivatives, and its derivatives in the three `differences` on each axis.

    With p, d and s the first difference, the damping and the second difference along each axis:

        K = source + drift·p + max over allowed v of (c·v − ½ v·v) + ½ Σ noise s + Σ β d
        c = push + inputsᵀ p        b = drift + inputs v        β² = b² + (calm h)² + (shock G h s)²

    Where S is `rough`, that share of d gives way to h s/2, which makes the upwinding of the first order.
    With `is_steady`, β is made from the fastest speed that the limits allow. A bang-bang input would make it jump.

    `outward` is ±1 at the ends, and `walls` says for each axis which of them, low and high, are walls. Nothing diffuses
    across an open end.
    """
    n, m = inputs.shape[:2]
    wish, control = np.empty((m, BLOCK)), np.empty((m, BLOCK))
    sensitivity, scratch = np.empty((n, BLOCK)), np.empty(BLOCK)
    jumps, damping = np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, len(rate), BLOCK):
        last = min(first + BLOCK, len(rate))
        count, total = last - first, rate[first:last]
        _copy(total, source[first:last])
        for j in range(m):
            c, v = wish[j, :count], control[j, :count]
            _copy(c, push[j, first:last])
            for k in range(n):
                _add_product(c, _part(inputs[k, j], first, last), differences[k, 0, first:last])
            low, high = limits[j]
            for i in range(count):
                v[i] = min(max(c[i], low), high)
                total[i] += v[i] * (c[i] - v[i] / 2)
        for k in range(n):
            p, d, s = differences[k, 0, first:last], differences[k, 1, first:last], differences[k, 2, first:last]
            b, beta, spread = weights[k, 0, first:last], weights[k, 1, first:last], weights[k, 2, first:last]
            open_loop, h, authority = drift[k, first:last], spacings[k, first:last], scratch[:count]
            _copy(b, open_loop)
            authority.fill(0.0)
            for j in range(m):
                column = _part(inputs[k, j], first, last)
                _add_product(b, column, control[j, :count])
                if len(column) > 1:
                    _add_product(authority, column, column)
                else:
                    authority.fill(authority[0] + column[0] ** 2)
            _copy(spread, _part(noise[k, k], first, last))
            through_speed, side = sensitivity[k], outward[k, first:last]
            is_low_open, is_high_open = not walls[k, 0], not walls[k, 1]
            for i in range(count):
                spread[i] = 0.0 if (side[i] < 0) & is_low_open | (side[i] > 0) & is_high_open else spread[i]
            _copy(beta, b)
            for i in range(count if is_steady else 0):
                beta[i] = abs(open_loop[i])
            for j in range(m if is_steady else 0):
                column, most = _part(inputs[k, j], first, last), max(-limits[j, 0], limits[j, 1])
                for i in range(count):
                    beta[i] += most * abs(column[i if len(column) > 1 else 0])
            # One loop over all these arrays would not vectorise.
            limited, least, moving = rough[k, first:last], calm[k], 0.0 if is_steady else 1.0
            for i in range(count):
                jumps[i] = moving * shock * authority[i] * h[i]
            for i in range(count):
                beta[i] = np.sqrt(beta[i] ** 2 + (least * h[i]) ** 2 + (jumps[i] * s[i]) ** 2)
            for i in range(count):
                damping[i] = d[i] + limited[i] * (h[i] / 2 * s[i] - d[i])
            for i in range(count):
                total[i] += open_loop[i] * p[i] + spread[i] / 2 * s[i] + beta[i] * damping[i]
            for i in range(count):
                damping[i] /= beta[i]
            for i in range(count):
                through_speed[i] = moving * damping[i] * b[i]
            for i in range(count):
                spread[i] = spread[i] / 2 + damping[i] * jumps[i] ** 2 * s[i] + limited[i] * h[i] / 2 * beta[i]
            for i in range(count):
                beta[i] *= 1 - limited[i]
            for i in range(0 if is_low_open and is_high_open else count):
                if side[i] != 0 and walls[k, int(side[i] > 0)]:
                    inward, own = -side[i], authority[i] * is_unlimited
                    gain, in_speed, in_slope = _at_wall(inward * b[i], inward * p[i], own)
                    total[i] += gain
                    through_speed[i] += inward * in_speed
                    b[i] += inward * in_slope
        for j in range(m):
            change, c, v = scratch[:count], wish[j], control[j]
            change.fill(0.0)
            for k in range(n):
                _add_product(change, _part(inputs[k, j], first, last), sensitivity[k, :count])
            for i in range(count):
                change[i] = change[i] if v[i] == c[i] else 0.0
            for k in range(n):
                _add_product(weights[k, 0, first:last], _part(inputs[k, j], first, last), change)
