"""The rate K and its derivatives, node by node. A field with a single column is the same at every node."""

import numba
import numpy as np

from fem_memhorn.runtime.arrays import Flags, Floats, Ints
from fem_memhorn.runtime.compiled import unsigned, vectorised

BLOCK = 1024  # nodes whose results stay in the cache


@numba.njit(inline="always")
def _copy(out: Floats, a: Floats) -> None:
    """Numba's own assignment to a slice does not vectorise."""
    for i in range(unsigned(len(out))):
        out[i] = a[i]


@numba.njit(inline="always")
def _add_product(out: Floats, field: Floats, first: int, values: Floats) -> None:
    if len(field) > 1:
        for i in range(unsigned(len(out))):
            out[i] += field[unsigned(first) + i] * values[i]
    elif field[0] != 0:
        scale = field[0]
        for i in range(unsigned(len(out))):
            out[i] += scale * values[i]


@numba.njit(inline="always")
def _block(field: Floats, first: int, room: Floats) -> Floats:
    if len(field) > 1:
        return field[first:]
    room.fill(field[0])
    return room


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
    outward: Ints,
    walls: Flags,
    is_unlimited: bool,
    rate: Floats,
) -> None:
    """K without the mixed derivatives. The three `differences` on each axis give way to K's derivatives in them.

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
    speeds, sensitivity, scratch = np.empty((n, BLOCK)), np.empty((n, BLOCK)), np.empty((4, BLOCK))
    moving, authorities = 0.0 if is_steady else 1.0, np.zeros(n)
    for k in range(n if inputs.shape[2] == 1 else 0):
        for j in range(m):
            authorities[k] += inputs[k, j, 0] ** 2
    for first in range(0, len(rate), BLOCK):
        total = rate[first : first + BLOCK]
        count = len(total)
        _copy(total, source[first:])
        for j in range(m):
            c, v = wish[j, :count], control[j, :count]
            _copy(c, _block(push[j], first, scratch[0]))
            for k in range(n):
                _add_product(c, inputs[k, j], first, differences[k, 0, first:])
            low, high = limits[j, 0], limits[j, 1]
            for i in range(unsigned(count)):
                v[i] = min(max(c[i], low), high)
                total[i] += v[i] * (c[i] - v[i] / 2)
        for k in range(n):
            p, d, s = differences[k, 0, first:], differences[k, 1, first:], differences[k, 2, first:]
            open_loop, h, side = drift[k, first:], spacings[k, first:], outward[k, first:]
            b, through_speed, authority = speeds[k, :count], sensitivity[k], scratch[0, :count]
            _copy(b, open_loop)
            authority.fill(authorities[k])
            for j in range(m):
                _add_product(b, inputs[k, j], first, control[j])
                if inputs.shape[2] > 1:
                    _add_product(authority, inputs[k, j], first, inputs[k, j, first:])
            fastest = scratch[1, :count] if is_steady else b
            for i in range(unsigned(count if is_steady else 0)):
                fastest[i] = abs(open_loop[i])
            for j in range(m if is_steady else 0):
                column, most = _block(inputs[k, j], first, scratch[2]), max(-limits[j, 0], limits[j, 1])
                for i in range(unsigned(count)):
                    fastest[i] += most * abs(column[i])
            spreads, limited = _block(noise[k, k], first, scratch[2]), _block(rough[k], first, scratch[3])
            is_low_open, is_high_open, least = not walls[k, 0], not walls[k, 1], calm[k]
            for i in range(unsigned(count)):
                spread, bend, share, length = spreads[i] / 2, s[i], limited[i], h[i]
                spread = 0.0 if (side[i] < 0) & is_low_open | (side[i] > 0) & is_high_open else spread
                jump = moving * shock * authority[i] * length
                beta = np.sqrt(fastest[i] ** 2 + (least * length) ** 2 + (jump * bend) ** 2)
                damping = d[i] + share * (length / 2 * bend - d[i])
                total[i] += open_loop[i] * p[i] + spread * bend + beta * damping
                through_speed[i] = moving * damping / beta * b[i]
                s[i] = spread + damping / beta * jump**2 * bend + share * length / 2 * beta
                d[i] = beta * (1 - share)
            for node in range(0 if is_low_open and is_high_open else count):
                if side[node] != 0 and walls[k, int(side[node] > 0)]:
                    inward, own = -side[node], authority[node] * is_unlimited
                    gain, in_speed, in_slope = _at_wall(inward * b[node], inward * p[node], own)
                    total[node] += gain
                    through_speed[node] += inward * in_speed
                    b[node] += inward * in_slope
        for j in range(m):
            change, c, v = scratch[0, :count], wish[j], control[j]
            change.fill(0.0)
            for k in range(n):
                _add_product(change, inputs[k, j], first, sensitivity[k])
            for i in range(unsigned(count)):
                change[i] = change[i] if v[i] == c[i] else 0.0
            for k in range(n):
                _add_product(speeds[k, :count], inputs[k, j], first, change)
        for k in range(n):
            _copy(differences[k, 0, first : first + count], speeds[k])
