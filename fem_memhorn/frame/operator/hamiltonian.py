"""The rate K and its derivatives, node by node.

With p, d and s the first difference, the damping and the second difference along each axis:

    K = source + drift·p + max over allowed v of (c·v − ½ v·v) + ½ Σ noise s + Σ β d
    c = push + inputsᵀ p        b = drift + inputs v        β² = b² + (calm h)² + (G h s)²

The last term of β is the jump in velocity over a cell; with less, a ridge in S leaves a spike behind.
The nodes are taken in blocks, each from node `first` on. A field with a single column is the same at every node.
"""

from typing import NamedTuple

import numba
import numpy as np

from fem_memhorn.frame.operator.terms import Terms
from fem_memhorn.runtime.arrays import Flags, Floats, Ints
from fem_memhorn.runtime.compiled import unsigned, vectorised

BLOCK = 1024  # nodes whose results stay in the cache


class Upwinding(NamedTuple):
    calm: Floats  # along each axis, the least speed in cells
    damps_shocks: bool  # whether β has its last term
    is_steady: (
        bool  # β is made from the fastest speed that the limits allow, since a bang-bang input would make it jump
    )
    first_order: Floats  # by axis and node, the share of d that gives way to h s/2, which upwinds to the first order


class Boundary(NamedTuple):
    outward: Ints  # by axis and node: ±1 at the ends
    walls: Flags  # for each axis, whether its low and its high end are walls. Nothing diffuses across an open end
    is_unlimited: bool  # of the inputs


class _Block(NamedTuple):
    """Room for the steps on one block."""

    unlimited: Floats  # c
    control: Floats  # v
    velocity: Floats  # b, and then ∂K/∂p
    in_velocity: Floats  # ∂K/∂b, through the upwinding
    authority: Floats  # the diagonal entry of G, along one axis
    fastest: Floats  # the speed in β, along one axis
    spare: Floats  # two rows


@vectorised
def add_hamiltonian(
    rate: Floats,
    differences: Floats,
    terms: Terms,
    limits: Floats,
    spacings: Floats,
    upwinding: Upwinding,
    boundary: Boundary,
) -> Floats:
    """Add all of K but the source and the mixed derivatives to `rate`, and give K's derivatives in the differences.

    The `differences` are used up: their array becomes the result, since large frames outgrow the cache.
    """
    n, m = terms.inputs.shape[:2]
    block = _Block(
        np.empty((m, BLOCK)),
        np.empty((m, BLOCK)),
        np.empty((n, BLOCK)),
        np.empty((n, BLOCK)),
        np.empty(BLOCK),
        np.empty(BLOCK),
        np.empty((2, BLOCK)),
    )
    for first in range(0, len(rate), BLOCK):
        total = rate[first : first + BLOCK]
        count = len(total)
        _add_best_control(total, first, differences, terms, limits, block)
        for k in range(n):
            _find_velocity(k, first, count, terms, block)
            if upwinding.is_steady:
                _find_fastest(k, first, count, terms, limits, block)
            _add_axis(total, k, first, differences, terms, spacings, upwinding, boundary, block)
            if boundary.walls[k, 0] or boundary.walls[k, 1]:
                _add_walls(total, k, first, differences, boundary, block)
        _add_feedback(first, count, terms.inputs, block)
        for k in range(n):
            _copy(differences[k, 0, first : first + count], block.velocity[k])
    return differences


@numba.njit(inline="always")
def _add_best_control(
    total: Floats, first: int, differences: Floats, terms: Terms, limits: Floats, block: _Block
) -> None:
    """Find c and v, and add c·v − ½ v·v."""
    n, m = terms.inputs.shape[:2]
    count = len(total)
    for j in range(m):
        c = block.unlimited[j, :count]
        v = block.control[j, :count]
        _copy(c, _from_node(terms.push[j], first, block.spare[0]))
        for k in range(n):
            _add_product(c, terms.inputs[k, j], first, differences[k, 0, first:])
        low = limits[j, 0]
        high = limits[j, 1]
        for i in range(unsigned(count)):
            v[i] = min(max(c[i], low), high)
            total[i] += v[i] * (c[i] - v[i] / 2)


@numba.njit(inline="always")
def _find_velocity(k: int, first: int, count: int, terms: Terms, block: _Block) -> None:
    """And the authority, along axis k."""
    inputs = terms.inputs
    b = block.velocity[k, :count]
    _copy(b, terms.drift[k, first:])
    for j in range(inputs.shape[1]):
        _add_product(b, inputs[k, j], first, block.control[j])
    varies = inputs.shape[2] > 1
    constant = 0.0
    for j in range(0 if varies else inputs.shape[1]):
        constant += inputs[k, j, 0] ** 2
    authority = block.authority[:count]
    authority.fill(constant)
    for j in range(inputs.shape[1] if varies else 0):
        _add_product(authority, inputs[k, j], first, inputs[k, j, first:])


@numba.njit(inline="always")
def _find_fastest(k: int, first: int, count: int, terms: Terms, limits: Floats, block: _Block) -> None:
    """The most speed along axis k that any allowed input gives."""
    fastest = block.fastest
    open_loop = terms.drift[k, first:]
    for i in range(unsigned(count)):
        fastest[i] = abs(open_loop[i])
    for j in range(len(limits)):
        gain = _from_node(terms.inputs[k, j], first, block.spare[0])
        most = max(-limits[j, 0], limits[j, 1])
        for i in range(unsigned(count)):
            fastest[i] += most * abs(gain[i])


@numba.njit(inline="always")
def _add_axis(
    total: Floats,
    k: int,
    first: int,
    differences: Floats,
    terms: Terms,
    spacings: Floats,
    upwinding: Upwinding,
    boundary: Boundary,
    block: _Block,
) -> None:
    """Add the drift, the diffusion and the damping along axis k. d and s give way to K's derivatives in them."""
    p = differences[k, 0, first:]
    d = differences[k, 1, first:]
    s = differences[k, 2, first:]
    h = spacings[k, first:]
    b = block.velocity[k]
    open_loop = terms.drift[k, first:]
    noise = _from_node(terms.noise[k, k], first, block.spare[0])
    first_order = _from_node(upwinding.first_order[k], first, block.spare[1])
    side = boundary.outward[k, first:]
    is_low_open = not boundary.walls[k, 0]
    is_high_open = not boundary.walls[k, 1]
    speed = block.fastest if upwinding.is_steady else b
    authority = block.authority
    in_velocity = block.in_velocity[k]
    calm = upwinding.calm[k]
    # Switches are factors, so that the loop has no branches.
    follows_velocity = 0.0 if upwinding.is_steady else 1.0
    shock = follows_velocity if upwinding.damps_shocks else 0.0
    for i in range(unsigned(len(total))):
        bend = s[i]
        share = first_order[i]
        length = h[i]
        is_open = (side[i] < 0) & is_low_open | (side[i] > 0) & is_high_open
        diffusion = 0.0 if is_open else noise[i] / 2
        jump = shock * authority[i] * length
        beta = np.sqrt(speed[i] ** 2 + (calm * length) ** 2 + (jump * bend) ** 2)
        damping = d[i] + share * (length / 2 * bend - d[i])
        total[i] += open_loop[i] * p[i] + diffusion * bend + beta * damping
        in_velocity[i] = follows_velocity * damping / beta * b[i]
        s[i] = diffusion + damping / beta * jump**2 * bend + share * length / 2 * beta
        d[i] = beta * (1 - share)


@numba.njit(inline="always")
def _add_walls(total: Floats, k: int, first: int, differences: Floats, boundary: Boundary, block: _Block) -> None:
    side = boundary.outward[k, first:]
    p = differences[k, 0, first:]
    b = block.velocity[k]
    for node in range(len(total)):
        if side[node] != 0 and boundary.walls[k, int(side[node] > 0)]:
            inward = -side[node]
            authority = block.authority[node] * boundary.is_unlimited
            gain, in_speed, in_slope = _at_wall(inward * b[node], inward * p[node], authority)
            total[node] += gain
            block.in_velocity[k, node] += inward * in_speed
            b[node] += inward * in_slope


@numba.njit(inline="always")
def _add_feedback(first: int, count: int, inputs: Floats, block: _Block) -> None:
    """The slopes move each control that is not at a limit, and so the velocity that the upwinding is made from."""
    n, m = inputs.shape[:2]
    in_control = block.spare[0, :count]
    for j in range(m):
        c = block.unlimited[j]
        v = block.control[j]
        in_control.fill(0.0)
        for k in range(n):
            _add_product(in_control, inputs[k, j], first, block.in_velocity[k])
        for i in range(unsigned(count)):
            in_control[i] = in_control[i] if v[i] == c[i] else 0.0
        for k in range(n):
            _add_product(block.velocity[k, :count], inputs[k, j], first, in_control)


@numba.njit(inline="always")
def _at_wall(speed: float, slope: float, authority: float) -> tuple[float, float, float]:
    """What upwinding adds to K at a wall, and its derivatives in the inward speed and slope.

    The slope's own feedback is kept out of the upwinding, where it would make K concave: a higher price
    at the wall would then draw less mass there, and the recursion would run away.
    """
    carried = speed - authority * slope
    gain = abs(carried) * slope
    in_carried = np.sign(carried) * slope
    in_slope = abs(carried)
    leaving = carried + abs(carried) + authority * slope
    if leaving < 0:
        gain -= leaving**2 / (2 * authority)
        in_carried -= leaving / authority * (1 + np.sign(carried))
        in_slope -= leaving
    return gain, in_carried, in_slope - authority * in_carried


@numba.njit(inline="always")
def _copy(out: Floats, values: Floats) -> None:
    """Numba's own assignment to a slice does not vectorise."""
    for i in range(unsigned(len(out))):
        out[i] = values[i]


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
def _from_node(field: Floats, first: int, room: Floats) -> Floats:
    """A field's values from that node on. Those of a single column are repeated in `room`."""
    if len(field) > 1:
        return field[first:]
    room.fill(field[0])
    return room
