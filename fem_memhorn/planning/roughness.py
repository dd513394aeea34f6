"""Whether a problem on a mesh has anything that lowers the order of convergence."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.spatial import ConvexHull

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.geometry.chart import Chart, spread
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.model.problem import Problem

TIMES = 5
SEGMENTS, HALVINGS = 200, 12  # the lattice's steepest segments are halved, and a jump is what outlasts that
JUMP = 0.01  # of a function's range

type Field = Callable[[Floats], Floats]


def is_smooth(problem: Problem, outline: Mesh, chart: Chart, axes: list[Floats]) -> bool:
    """`axes` is a lattice on which the densities can be seen."""
    if problem.input_limits is not None or not _is_convex(outline):
        return False
    inside, x = chart.lattice(axes)
    return not any(_jumps(field, outline, inside, x) for field in _fields(problem))


def _is_convex(outline: Mesh) -> bool:
    """Holes and inward corners put kinks in S."""
    hull = ConvexHull((outline.points - outline.bounds[0]) / outline.extent)
    return bool(outline.volumes.sum() > (1 - 1e-3) * hull.volume * outline.extent.prod())


def _fields(problem: Problem) -> list[Field]:
    """A density counts by a low power, since S follows its logarithm, which jumps where its support ends."""
    initial, target, (t0, t1) = problem.initial, problem.target, problem.horizon
    fields: list[Field] = [lambda x: initial(x) ** 0.25] * (initial.formula is not None)
    if target is not None and target.formula is not None:
        fields.append(lambda x: target(x[:, problem.seen]) ** 0.25)
    if problem.terminal_cost is not None:
        fields.append(functools.partial(problem.terminal_cost, t1))
    for part in (problem.state_cost, problem.drift, problem.input, problem.noise):
        if part.symbols - {"t"}:
            fields += [functools.partial(part, t) for t in np.linspace(t0, t1, TIMES if "t" in part.symbols else 1)]
    return fields


def _jumps(field: Field, outline: Mesh, inside: Flags, x: Floats) -> bool:
    def columns(points: Floats) -> Floats:
        values = field(points)
        return np.broadcast_to(values.reshape(len(values), -1), (len(points), values[0].size))

    values = columns(x)
    ranges = np.ptp(values, axis=0) + 1e-9 * abs(values).max(0) + 1e-300
    numbers = spread(inside, np.arange(1.0, len(x) + 1)).astype(int) - 1
    lines = [np.moveaxis(numbers, k, 0) for k in range(numbers.ndim)]
    pairs = np.vstack([np.c_[line[:-1].ravel(), line[1:].ravel()] for line in lines])
    pairs = pairs[pairs.min(1) >= 0]
    rises = (abs(values[pairs[:, 0]] - values[pairs[:, 1]]) / ranges).max(1)
    starts, ends = x[pairs[np.argsort(rises)[-SEGMENTS:]].T]
    first, last = columns(starts), columns(ends)
    for _ in range(HALVINGS):
        middles = np.clip((starts + ends) / 2, *outline.bounds)
        middle = columns(middles)
        is_late = (abs(last - middle) / ranges).max(1, keepdims=True) > (abs(middle - first) / ranges).max(1)[:, None]
        starts, first = np.where(is_late, middles, starts), np.where(is_late, middle, first)
        ends, last = np.where(is_late, ends, middles), np.where(is_late, last, middle)
    return bool((abs(last - first) > JUMP * ranges).any())
