"""Sixth-order differences along one axis, as bands: band b of node i weighs node i + offsets[b].

Past an end the values go on linearly. An open end's own node has the inner half of a first-order stencil, which
`open_ends.py` completes. At a wall the end node is half a cell with no flux through its outer face, and has half
the slope of the face inside.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from fem_memhorn.frame.operator import kernels
from fem_memhorn.geometry import FIRST_DERIVATIVE, Lattice
from fem_memhorn.runtime.arrays import Floats, Ints

REACH = kernels.EVEN_BANDS // 2  # nodes on each side


class Taps(NamedTuple):
    """The derivative is on the nodes −3 to 3. A flux is through the face between 0 and 1, from the nodes −2 to 3."""

    derivative: Floats
    damping_flux: Floats  # with the derivative, it makes upwinding
    diffusive_flux: Floats


_HIGH_ORDER = Taps(
    derivative=FIRST_DERIVATIVE,
    damping_flux=np.array([-1, 5, -10, 10, -5, 1]) / 60,
    diffusive_flux=np.array([-2, 25, -245, 245, -25, 2]) / 180,
)
_MONOTONE = Taps(
    derivative=np.array([0, 0, -0.5, 0, 0.5, 0, 0]),
    damping_flux=np.array([0, 0, -0.5, 0.5, 0, 0]),
    diffusive_flux=np.array([0, 0, -1.0, 1.0, 0, 0]),
)


class Bands(NamedTuple):
    offsets: Ints
    first: Floats
    damping: Floats
    second: Floats
    outer: Floats  # the first derivative of a flux that vanishes at the walls
    plain: Floats  # the first derivative, without regard to walls
    mean: Floats  # over the stencil's nodes, weighted by a hat


@functools.lru_cache
def unit_bands(count: int, periodic: bool, walls: tuple[bool, bool], is_monotone: bool = False) -> Bands:
    """For nodes one apart."""
    taps = _MONOTONE if is_monotone else _HIGH_ORDER
    plain = _bands(count, periodic, taps.derivative)
    first = plain.copy()
    outer = plain.copy()
    damping = _bands(count, periodic, _net_inflow(taps.damping_flux))
    second = _bands(count, periodic, _net_inflow(taps.diffusive_flux))
    for is_wall, node, inward in zip(walls, (0, -1), (1, -1), strict=True):
        if is_wall:
            first[:, node] /= 2
            damping[:, node] = _half_cell(count, taps.damping_flux)[::inward]
            second[:, node] = _half_cell(count, taps.diffusive_flux)[::inward]
            outer[REACH, node] += 2 * inward
        elif not periodic:
            first[:, node] /= 2
            damping[:, node] = inward * plain[:, node] / 2
            second[:, node] = inward * plain[:, node]
    offsets = np.arange(-REACH, REACH + 1)
    hat = REACH + 1 - abs(offsets)
    mean = abs(_bands(count, periodic, hat / hat.sum()))
    if periodic:
        offsets = np.r_[offsets, offsets[:REACH] + count, offsets[REACH + 1 :] - count]
    return Bands(offsets, first, damping, second, outer, plain, mean)


def stretched(unit: Bands, spacings: Floats) -> Bands:
    """For nodes with these spacings h: ∂z = ∂/h, and ∂z² = (∂² − h′ ∂z)/h²."""
    periodic = len(unit.offsets) > kernels.EVEN_BANDS
    growth = correlate1d(spacings, FIRST_DERIVATIVE, mode="wrap" if periodic else "mirror")
    plain = unit.plain / spacings
    return Bands(
        offsets=unit.offsets,
        first=unit.first / spacings,
        damping=unit.damping / spacings,
        second=(unit.second - growth * plain) / spacings**2,
        outer=unit.outer / spacings,
        plain=plain,
        mean=np.broadcast_to(unit.mean, plain.shape),
    )


def gradient(lattice: Lattice, values: Floats) -> Floats:
    """∇ in z, with one row for each axis."""
    stencils = []
    for axis, (spacings, period) in enumerate(zip(lattice.spacings, lattice.periods, strict=True)):
        unit = unit_bands(len(spacings), bool(period), (False, False))
        stencils.append(kernels.laid_out(unit.plain / spacings, unit.offsets, lattice.shape, axis))
    margin = max(int(abs(stencil.offsets).max()) for stencil in stencils)
    padded = np.concatenate([np.zeros(margin), values.ravel(), np.zeros(margin)])
    rows = np.empty((len(stencils), values.size))
    for stencil, row in zip(stencils, rows, strict=True):
        kernels.apply(*stencil, padded, margin, row, False)
    return rows


def _net_inflow(flux: Floats) -> Floats:
    """The taps of the flux through a cell's upper face, less that through its lower one."""
    return -np.diff(flux, prepend=0, append=0)


def _half_cell(count: int, flux: Floats) -> Floats:
    """The first node's bands, if its cell is half as wide and has only its upper face."""
    return 2 * _bands(count, False, np.r_[0, flux])[:, 0]


def _bands(count: int, periodic: bool, taps: Floats) -> Floats:
    """The bands of a stencil on the nodes −3 to 3. Those that wrap round get bands of their own."""
    wrapping = 2 * REACH if periodic else 0
    bands = np.zeros((kernels.EVEN_BANDS + wrapping, count))
    for node in range(count):
        for offset, tap in enumerate(taps, -REACH):
            other = node + offset
            end = min(max(other, 0), count - 1)
            if other == end:
                bands[REACH + offset, node] += tap
            elif periodic:
                bands[3 * REACH + offset + (offset < 0), node] += tap
            else:
                mirrored = 2 * end - other
                bands[REACH + end - node, node] += 2 * tap
                bands[REACH + mirrored - node, node] -= tap
    return bands
