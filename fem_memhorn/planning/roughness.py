"""Whether a problem on a mesh has anything that lowers the order of convergence."""

import numpy as np
from scipy.spatial import ConvexHull

from fem_memhorn.arrays import Floats
from fem_memhorn.features.edges import Edges, Segments, find_edges, has_jump
from fem_memhorn.features.instants import Instants
from fem_memhorn.features.steps import with_instants
from fem_memhorn.geometry.chart import Chart, spread
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.geometry.pieces import from_within
from fem_memhorn.model.problem import Problem

TIMES, MOST_TIMES = 5, 24  # at which a coefficient that changes is read; pulses add to the first
SPAN = 4  # cells of the lattice in a segment
DENSITY_JUMP = 0.01  # of the range of its fourth root


def roughness(
    problem: Problem, outline: Mesh, chart: Chart, axes: list[Floats], instants: Instants
) -> tuple[Edges, bool]:
    """The coefficients' edges, and whether all is smooth. `axes` is a lattice on which the densities can be seen."""
    starts, sides = _segments(chart, axes)
    times = from_within(with_instants(np.linspace(*problem.horizon, TIMES), instants))
    times = times[:: 1 + len(times) // MOST_TIMES]
    along = [Segments(t, starts[k % TIMES :: TIMES], sides[k % TIMES :: TIMES]) for k, t in enumerate(times)]
    edges = find_edges(problem, along, Segments(problem.horizon[1], starts, sides), lambda x: x.clip(*outline.bounds))
    is_rough = edges or problem.input_limits is not None or not _is_convex(outline)
    return edges, not (is_rough or _density_jumps(problem, outline, starts, sides))


def _is_convex(outline: Mesh) -> bool:
    """Holes and inward corners put kinks in S."""
    hull = ConvexHull((outline.points - outline.bounds[0]) / outline.extent)
    return bool(outline.volumes.sum() > (1 - 1e-3) * hull.volume * outline.extent.prod())


def _density_jumps(problem: Problem, outline: Mesh, starts: Floats, sides: Floats) -> bool:
    """A density counts by a low power, since S follows its logarithm, which jumps where its support ends."""
    ends = [(problem.initial, list(range(outline.dim))), (problem.target, problem.seen)]
    formulas = [(density, states) for density, states in ends if density is not None and density.formula is not None]

    def roots(x: Floats) -> Floats:
        return np.stack([density(x.clip(*outline.bounds)[:, states]) ** 0.25 for density, states in formulas], 1)

    return bool(formulas) and has_jump(roots, starts, sides, DENSITY_JUMP)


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
