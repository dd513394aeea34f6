"""A lattice that is graded toward the end densities, so that narrow ones show, and the jumps along its lines."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import from_within
from fem_memhorn.mesh.geometry.chart import Chart, spread
from fem_memhorn.mesh.geometry.mesh import Mesh, edges_of
from fem_memhorn.model import Condition, Problem
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.survey import Instants, Jumps, Quadrature, Segments, find_jumps, with_instants

TIMES, MOST_TIMES = 5, 24  # at which a coefficient that changes is read; pulses add to the first
CORNER = 0.7  # radians between two faces of a wall; those of a curved one differ by less
DENT = 1e-3  # of the volume: a smaller one is the faceting of a curved wall
SPAN = 4  # cells of the lattice in a segment

NODES, MOST_NODES = {2: 129, 3: 33}, 4  # along each axis; and as a multiple of that, with the patches
CELLS_A_WIDTH = 1.5  # with fewer, a peak gets a patch
PATCH = np.linspace(-5, 5, 21)  # in its standard deviations


class End(NamedTuple):
    """A density of some states, which is flat along the others."""

    key: str
    time: float
    quadrature: Quadrature
    states: list[int]


def on_fine_lattice(ends: list[End], chart: Chart) -> tuple[list[Floats], Flags, list[Floats]]:
    """Its axes, which of its points are in the domain, and each density's values."""
    axes = chart.outline.even_axes(count := NODES[chart.outline.dim])
    for _, _, end, states in ends:
        for _, own_mean, own_covariance in end.components or [(1, end.mean, end.covariance)]:
            mean, covariance = chart.bounds.mean(0), np.diag(np.ptp(chart.bounds, axis=0) ** 2)
            mean[states], covariance[np.ix_(states, states)] = own_mean, own_covariance
            for k, (axis, row) in enumerate(zip(axes, chart.inverse, strict=True)):
                centre, width = row @ mean, math.sqrt(row @ covariance @ row)
                cell = np.interp(centre, axis[1:], np.diff(axis))
                if cell > width / CELLS_A_WIDTH and len(axis) < MOST_NODES * count:
                    axes[k] = _with_patch(axis, centre + width * PATCH)
    inside, x = chart.lattice(axes)
    values = [spread(inside, end.density(x[:, states])) for _, _, end, states in ends]
    for (key, *_), found in zip(ends, values, strict=True):
        if not found.any():
            raise InputError(f"{key}: its parts are too narrow for a mesh to find; give them as gaussians or samples")
    return axes, inside, values


def target_at(condition: Condition, x: Floats, masses: Floats) -> Floats:
    """The target at the points x. Along its free states it is the Gaussian that fits the `masses` reached there."""
    assert condition.target is not None
    values, shares = condition.target(x[:, condition.observed]), np.maximum(masses, 0) + 1e-9 * masses.max()
    for k in set(range(x.shape[1])) - set(condition.observed):
        squares = (x[:, k] - np.average(x[:, k], weights=shares)) ** 2
        values = values * np.exp(-squares / (2 * np.average(squares, weights=shares)))
    return values


def _with_patch(axis: Floats, patch: Floats) -> Floats:
    """The axis with the finer, even `patch` in place of its own nodes there."""
    gap = (patch[1] - patch[0]) / 2
    kept = axis[1:-1][(axis[1:-1] < patch[0] - gap) | (axis[1:-1] > patch[-1] + gap)]
    return np.unique(np.r_[axis[[0, -1]], kept, patch[(patch > axis[0] + gap) & (patch < axis[-1] - gap)]])


def jumps_on_lattice(problem: Problem, outline: Mesh, chart: Chart, axes: list[Floats], instants: Instants) -> Jumps:
    starts, sides = _segments(chart, axes)
    times = from_within(with_instants(np.linspace(*problem.horizon, TIMES), instants))
    times = times[:: 1 + len(times) // MOST_TIMES]
    along = [Segments(t, starts[k % TIMES :: TIMES], sides[k % TIMES :: TIMES]) for k, t in enumerate(times)]
    at_conditions = [Segments(condition.time, starts, sides) for condition in problem.conditions]
    return find_jumps(problem, along, at_conditions, lambda x: x.clip(*outline.bounds))


def has_rough_walls(outline: Mesh) -> bool:
    """Inward corners put kinks in S. Tetrahedra follow a curved hole smoothly, but a lattice meets it by chance."""
    if outline.has_thin_walls:
        return True
    if _is_convex(outline):
        return False
    if outline.dim == 2:
        return True
    corners, cells = outline.points[outline.walls], np.nonzero(outline.neighbours < 0)[0]
    normals, middles = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), corners.mean(1)
    outward = np.vecdot(normals, middles - outline.points[outline.cells[cells]].mean(1))
    normals *= (np.sign(outward) / np.linalg.norm(normals, axis=1))[:, None]
    edges = edges_of(outline.walls)[1][:, [0, 1, 3]] // 2
    order = np.argsort(edges.ravel(), kind="stable")
    twins = np.flatnonzero(np.diff(edges.ravel()[order]) == 0)
    a, b = order[twins] // 3, order[twins + 1] // 3
    is_inward = np.vecdot(normals[a], middles[b] - middles[a]) > 0
    return bool((is_inward & (np.vecdot(normals[a], normals[b]) < math.cos(CORNER))).any())


def _is_convex(outline: Mesh) -> bool:
    hull = ConvexHull((outline.points - outline.bounds[0]) / outline.extent)
    return bool(outline.volumes.sum() > (1 - DENT) * hull.volume * outline.extent.prod())


def _segments(chart: Chart, axes: list[Floats]) -> tuple[Floats, Floats]:
    """The starts and sides of segments that cover the lattice's lines within the domain."""
    inside, x = chart.lattice(axes)
    numbers, pairs = spread(inside, np.arange(1.0, len(x) + 1)).astype(int) - 1, []
    for k, axis in enumerate(axes):
        firsts = np.minimum(np.arange(0, len(axis) - 1, SPAN), len(axis) - 1 - SPAN)
        runs = np.moveaxis(numbers, k, 0)[firsts + np.arange(SPAN + 1)[:, None]].reshape(SPAN + 1, -1)
        pairs.append(runs[[0, -1]][:, runs.min(0) >= 0])
    starts, ends = x[np.hstack(pairs)]
    return starts, ends - starts
