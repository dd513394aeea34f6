"""Reading a solved path on a lattice, to find what it needs of the next grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry import arrivals, dual_lengths, lattice_volumes
from fem_memhorn.mesh.geometry.chart import Chart, spread
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.planning.needs import Needs
from fem_memhorn.mesh.planning.resolution import Snapshot, measure, with_cliffs
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.model import Condition, Problem
from fem_memhorn.recursion.guess import Earlier
from fem_memhorn.runtime.arrays import ROUND_OFF, Floats

LOOKS = 48  # times at which a path is read

type Rows = Callable[[int], Floats]  # nodal values at each of a grid's times
type PathField = Callable[[float, Floats], Floats]


@dataclass
class LatticePath:
    """A density and a control, which can be read at the `times` and at the lattice's points in the domain."""

    times: Floats
    axes: list[Floats]
    density: PathField
    control: PathField


def path_on_grid(grid: MeshGrid, chart: Chart, density: Rows, control: Rows) -> LatticePath:
    _, x = chart.lattice(grid.axes)
    places = grid.mesh.locate_nearest(x)

    def field(read: Rows) -> PathField:
        return lambda t, _: grid.mesh.interpolate(read(int(grid.times.searchsorted(t))), places)

    return LatticePath(grid.times, grid.axes, field(density), field(control))


def stretched_path(start: Earlier, problem: Problem, axes: list[Floats]) -> LatticePath:
    """An earlier solution's, stretched to this problem's horizon."""
    times = np.interp(start.times, start.times[[0, -1]], problem.horizon)

    def stretched(field: PathField) -> PathField:
        return lambda t, x: field(float(np.interp(t, times, start.times)), x)

    return LatticePath(times, axes, stretched(start.density), stretched(start.control))


def needs_of(path: LatticePath, problem: Problem, survey: MeshSurvey) -> Needs:
    chart = survey.chart
    inside, x = chart.lattice(path.axes)
    looks = np.linspace(0, len(path.times) - 1, min(len(path.times), LOOKS))
    times = path.times[looks.round().astype(int)]
    arrival_times = path.times[arrivals(path.times, problem.condition_times)]
    conditions = list(zip(problem.conditions, arrival_times, strict=True))

    def density_at(t: float) -> Floats:
        return path.density(t, x).ravel()

    def snapshots() -> Iterator[Snapshot]:
        for t, duration in zip(times, dual_lengths(times), strict=True):
            velocity = problem.drift(t, x) + np.einsum("kij,kj->ki", problem.input(t, x), path.control(t, x))
            peclet = np.einsum("kij,kj->ki", np.linalg.inv(problem.diffusion(t, x)), velocity)
            yield Snapshot(spread(inside, density_at(t)), spread(inside, peclet @ chart.basis), duration)
        for condition, t in conditions:
            if condition.target is not None:
                reached = density_at(t) * lattice_volumes(path.axes)[inside]
                yield Snapshot(spread(inside, _target_at(condition, x, reached)))

    needs = measure(path.axes, inside, snapshots(), times, chart)
    for condition, t in conditions:
        if condition.cost is not None and condition.cost.key in survey.jumps:
            density = spread(inside, density_at(t))
            cost = spread(inside, condition.cost(condition.time, x))
            needs = with_cliffs(needs, inside, density, cost, survey.traits.safe_lambda)
    return needs


def _target_at(condition: Condition, x: Floats, masses: Floats) -> Floats:
    """The target at the points x. Along its free states it is the Gaussian that fits the `masses` reached there."""
    assert condition.target is not None
    values = condition.target(x[:, condition.observed])
    weights = np.maximum(masses, 0) + ROUND_OFF * masses.max()
    free_states = set(range(x.shape[1])) - set(condition.observed)
    for k in free_states:
        mean = np.average(x[:, k], weights=weights)
        squares = (x[:, k] - mean) ** 2
        variance = np.average(squares, weights=weights)
        values = values * np.exp(-squares / (2 * variance))
    return values
