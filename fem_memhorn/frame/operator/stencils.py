"""Sixth-order differences along one axis, as bands: band b of node i weighs node i + offsets[b].

Past an end the values go on linearly. An open end's own node has the inner half of a first-order stencil, which
`open_ends.py` completes. At a wall the end node is half a cell with no flux through its outer face, and has half
the slope of the face inside.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from fem_memhorn.geometry import FIRST_DERIVATIVE, Lattice
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.compiled import unsigned, vectorised

REACH = 3
# Through the face between nodes 0 and 1, from the nodes −2 to 3.
_DIFFUSIVE_FLUX = np.array([-2, 25, -245, 245, -25, 2]) / 180
_DAMPING_FLUX = np.array([-1, 5, -10, 10, -5, 1]) / 60  # with the first derivative, upwinding of order five
_MEAN = np.array([1, 2, 3, 4, 3, 2, 1]) / 16
_HIGH_ORDER = FIRST_DERIVATIVE, _DAMPING_FLUX, _DIFFUSIVE_FLUX
_STEP = np.array([0, 0, -1.0, 1, 0, 0])
_MONOTONE = np.array([0, 0, -0.5, 0, 0.5, 0, 0]), _STEP / 2, _STEP  # upwinding of the first order


class Stencils(NamedTuple):
    offsets: Ints
    first: Floats
    damping: Floats
    second: Floats
    outer: Floats  # the first derivative of a flux that vanishes at the walls
    plain: Floats  # the first derivative, without regard to walls
    mean: Floats


@functools.lru_cache(64)
def unit_stencils(count: int, periodic: bool, walls: tuple[bool, bool], is_monotone: bool = False) -> Stencils:
    """For nodes one apart."""
    derivative, *fluxes = _MONOTONE if is_monotone else _HIGH_ORDER
    plain = _bands(count, periodic, derivative)
    damping, second = (_bands(count, periodic, -np.diff(flux, prepend=0, append=0)) for flux in fluxes)
    first, outer = plain.copy(), plain.copy()
    for is_wall, node, inward in zip(walls, (0, -1), (1, -1), strict=True):
        if is_wall:
            for bands, flux in zip((damping, second), fluxes, strict=True):
                bands[:, node] = 2 * _bands(count, False, np.r_[0, flux])[::inward, 0]
            first[:, node] /= 2
            outer[REACH, node] += 2 * inward
        elif not periodic:
            first[:, node] /= 2
            damping[:, node], second[:, node] = inward * plain[:, node] / 2, inward * plain[:, node]
    offsets = np.arange(-REACH, REACH + 1)
    if periodic:
        offsets = np.r_[offsets, offsets[:REACH] + count, offsets[REACH + 1 :] - count]
    return Stencils(offsets, first, damping, second, outer, plain, abs(_bands(count, periodic, _MEAN)))


def stretched(unit: Stencils, spacings: Floats) -> Stencils:
    """For nodes with these spacings h: ∂z = ∂/h, and ∂z² = (∂² − h′ ∂z)/h²."""
    periodic = len(unit.offsets) > 2 * REACH + 1
    growth = correlate1d(spacings, FIRST_DERIVATIVE, mode="wrap" if periodic else "mirror")
    first, damping, outer, plain = (bands / spacings for bands in (unit.first, unit.damping, unit.outer, unit.plain))
    second = (unit.second - growth * plain) / spacings**2
    return Stencils(unit.offsets, first, damping, second, outer, plain, unit.mean + 0 * first)


def gradient(lattice: Lattice, values: Floats) -> Floats:
    """∇ in z, with one row for each axis."""
    values, rows = np.ascontiguousarray(values, float).ravel(), np.zeros((len(lattice.shape), values.size))
    for k, (spacings, period) in enumerate(zip(lattice.spacings, lattice.periods, strict=True)):
        unit = unit_stencils(len(spacings), bool(period), (False, False))
        _add_along(unit.plain / spacings, unit.offsets, math.prod(lattice.shape[k + 1 :]), values, rows[k])
    return rows


@vectorised
def _add_along(bands: Floats, offsets: Ints, stride: int, values: Floats, out: Floats) -> None:
    """The bands' product along the axis with that stride."""
    count = bands.shape[1]
    for first in range(0, len(out), count * stride):
        for band, offset in enumerate(offsets):
            low, high = max(-offset, 0), min(count - offset, count)
            for node in range(low, high if stride > 1 else min(low + 1, high)):
                own, other = unsigned(first + node * stride), unsigned(first + (node + offset) * stride)
                if stride > 1:
                    for i in range(unsigned(stride)):
                        out[own + i] += bands[band, node] * values[other + i]
                else:
                    for i in range(unsigned(high - low)):
                        out[own + i] += bands[band, unsigned(low) + i] * values[other + i]


def _bands(count: int, periodic: bool, taps: Floats) -> Floats:
    """The bands of a stencil on the nodes −3 to 3. Those that wrap round get bands of their own."""
    bands = np.zeros((4 * REACH + 1 if periodic else 2 * REACH + 1, count))
    for node in range(count):
        for offset, tap in enumerate(taps, -REACH):
            other = node + offset
            end = min(max(other, 0), count - 1)
            if other == end:
                bands[REACH + offset, node] += tap
            elif periodic:
                bands[3 * REACH + offset + (offset < 0), node] += tap
            else:
                bands[REACH + end - node, node] += 2 * tap
                bands[REACH + 2 * end - other - node, node] -= tap
    return bands
