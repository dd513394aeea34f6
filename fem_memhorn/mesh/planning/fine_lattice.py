"""A lattice that is graded toward the end densities, so that narrow ones show, and the jumps along its lines."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import from_within
from fem_memhorn.mesh.geometry.chart import Chart, spread
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.survey import Instants, Jumps, Quadrature, Segments, find_jumps, with_instants

TIMES = 5  # at which a coefficient that changes is read; each reads another part of the segments
MOST_TIMES = 24  # with those that pulses add
SPAN = 4  # cells of the lattice in a segment

CELLS = 2**15  # in all, before the patches
MOST_NODES = 4  # along an axis with its patches, as a multiple of those without
PATCH = np.linspace(-5, 5, 21)  # the nodes that a peak gets if the lattice is coarser, in its standard deviations


class End(NamedTuple):
    """A density of some states, which is flat along the others."""

    key: str
    time: float
    quadrature: Quadrature
    states: list[int]


class FineLattice(NamedTuple):
    axes: list[Floats]
    inside: Flags  # which of its points are in the domain
    densities: list[Floats]  # of each end


def on_fine_lattice(ends: list[End], chart: Chart) -> FineLattice:
    axes = _patched_axes(ends, chart)
    inside, x = chart.lattice(axes)
    densities = []
    for end in ends:
        density = spread(inside, end.quadrature.density(x[:, end.states]))
        if not density.any():
            cure = "give them as gaussians or samples"
            raise InputError(f"{end.key}: its parts are too narrow for a mesh to find; {cure}")
        densities.append(density)
    return FineLattice(axes, inside, densities)


def jumps_on_lattice(problem: Problem, outline: Mesh, chart: Chart, axes: list[Floats], instants: Instants) -> Jumps:
    starts, sides = _segments(chart, axes)
    times = from_within(with_instants(np.linspace(*problem.horizon, TIMES), instants))
    stride = 1 + len(times) // MOST_TIMES
    along_the_way = []
    for k, t in enumerate(times[::stride]):
        part = slice(k % TIMES, None, TIMES)
        along_the_way.append(Segments(t, starts[part], sides[part]))
    at_conditions = [Segments(condition.time, starts, sides) for condition in problem.conditions]
    return find_jumps(problem, along_the_way, at_conditions, lambda x: x.clip(*outline.bounds))


def _patched_axes(ends: list[End], chart: Chart) -> list[Floats]:
    """Even ones, with a finer patch at each peak that they would miss."""
    count = round(CELLS ** (1 / chart.outline.dim)) + 1
    axes = chart.outline.even_axes(count)
    for mean, covariance in _peaks(ends, chart):
        for k, direction in enumerate(chart.inverse):
            axis = axes[k]
            centre = direction @ mean
            width = math.sqrt(direction @ covariance @ direction)
            spacing = np.interp(centre, axis[1:], np.diff(axis))
            patch = centre + width * PATCH
            if spacing > patch[1] - patch[0] and len(axis) < MOST_NODES * count:
                axes[k] = _with_patch(axis, patch)
    return axes


def _peaks(ends: list[End], chart: Chart) -> Iterator[tuple[Floats, Floats]]:
    """The mean and the covariance of each part of each density. Along its free states it is as wide as the domain."""
    for end in ends:
        density = end.quadrature
        for _, own_mean, own_covariance in density.components or [(1, density.mean, density.covariance)]:
            mean = chart.bounds.mean(0)
            mean[end.states] = own_mean
            covariance = np.diag(np.ptp(chart.bounds, axis=0) ** 2)
            covariance[np.ix_(end.states, end.states)] = own_covariance
            yield mean, covariance


def _with_patch(axis: Floats, patch: Floats) -> Floats:
    """The axis with the finer, even `patch` in place of its own nodes there."""
    gap = (patch[1] - patch[0]) / 2
    inner = axis[1:-1]
    is_clear = (inner < patch[0] - gap) | (inner > patch[-1] + gap)
    is_within = (patch > axis[0] + gap) & (patch < axis[-1] - gap)
    return np.unique(np.r_[axis[0], axis[-1], inner[is_clear], patch[is_within]])


def _segments(chart: Chart, axes: list[Floats]) -> tuple[Floats, Floats]:
    """The starts and sides of segments that cover the lattice's lines within the domain."""
    inside, x = chart.lattice(axes)
    numbers = np.full(inside.shape, -1)
    numbers[inside] = np.arange(len(x))
    pairs = []
    for k, axis in enumerate(axes):
        cells = len(axis) - 1
        firsts = np.minimum(np.arange(0, cells, SPAN), cells - SPAN)
        positions = firsts + np.arange(SPAN + 1)[:, None]
        runs = np.moveaxis(numbers, k, 0)[positions].reshape(SPAN + 1, -1)  # a column of points for each segment
        is_within = runs.min(0) >= 0
        pairs.append(runs[[0, -1]][:, is_within])
    starts, ends = x[np.hstack(pairs)]
    return starts, ends - starts
