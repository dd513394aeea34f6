"""Choosing each grid from the path found on the last one."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.geometry.gradient import Gradient
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.geometry.chart import spread
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.geometry.resolution import Needs, Snapshot, dual_lengths, measure
from fem_memhorn.geometry.shapes import Shape
from fem_memhorn.model.checks import MAX_NODES, MAX_STEPS
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.solver.survey import Survey

# The fineness of the pilot and of the first real grid, and the factor from one grid to the next.
PILOT, FIRST, RATIO = {2: 3.0, 3: 1.8}, {2: 5.0, 3: 2.7}, {2: 1.45, 3: 1.35}
STEPS_A_NODE_BUDGET = 80  # max_unknowns is meant for this many steps, and shrinks with more

type Field = Callable[[float, Floats], Floats]


class Planner:
    """Used on rank 0 alone."""

    def __init__(self, problem: Problem, settings: Settings, shape: Shape, survey: Survey) -> None:
        self._problem, self._settings, self._shape, self._survey = problem, settings, shape, survey
        self._dim, self._chart = shape.outline.dim, survey.chart
        self._uniform = self._uniform_axes()

    def pilot(self) -> Grid:
        if self._settings.plain:  # the paper's form has no pilot
            return self.first(self._survey.needs)
        return self._grid(self._survey.needs, PILOT[self._dim], pilot=True, share=0.05)

    def first(self, needs: Needs) -> Grid:
        return self._grid(needs, FIRST[self._dim], share=0.4)

    def finer(self, needs: Needs, last: Grid, extra_steps: float) -> Grid | None:
        """The next grid, or None if the settings allow none that is worth solving on."""
        if last.pilot:
            return self.first(needs)
        grid = self._grid(needs, last.fineness * RATIO[self._dim], extra_steps=extra_steps, last=last)
        more_nodes = len(grid.mesh.points) > 1.2 * len(last.mesh.points)
        if self.is_chosen(grid) and not self.is_chosen(last):
            return grid
        if self.is_chosen(grid):
            return grid if len(grid.times) > 1.2 * len(last.times) and grid.fineness < 25 else None
        return grid if more_nodes or grid.fineness > 1.15 * last.fineness else None

    def is_chosen(self, grid: Grid) -> bool:
        """Whether this is the mesh that the user asked for."""
        return self._shape.fixed or (self._uniform is not None and all(map(np.array_equal, grid.axes, self._uniform)))

    def needs(self, times: Floats, density: Field, control: Field, axes: list[Floats] | None = None) -> Needs:
        """What a path needs, read on a lattice."""
        problem, axes = self._problem, axes or self._survey.needs.lattice(FIRST[self._dim])
        if len(times) > 48:
            times = times[np.linspace(0, len(times) - 1, 48).round().astype(int)]
        inside, x = self._chart.lattice(axes)

        def snapshots() -> Iterator[Snapshot]:
            for t, duration in zip(times, dual_lengths(times), strict=True):
                velocity = problem.drift(t, x) + np.einsum("kij,kj->ki", problem.input(t, x), control(t, x))
                peclet = np.einsum("kij,kj->ki", np.linalg.inv(problem.diffusion(t, x)), velocity)
                yield Snapshot(spread(inside, density(t, x).ravel()), spread(inside, peclet @ self._chart.basis), duration)
            yield Snapshot(spread(inside, problem.target(x)))

        return measure(axes, inside, snapshots(), times, self._chart.metric)

    def _grid(
        self,
        needs: Needs,
        fineness: float,
        pilot: bool = False,
        share: float = 1.0,
        extra_steps: float = 1.0,
        last: Grid | None = None,
    ) -> Grid:
        settings, in_time = self._settings, fineness * FIRST[2] / FIRST[self._dim] * (0.7 if self._dim == 3 else 1)
        steps = min(math.ceil(needs.step_count(in_time) * extra_steps), MAX_STEPS)
        if settings.steps is not None and not pilot:
            steps = settings.steps
        budget = max(share * settings.max_unknowns, min(settings.max_unknowns, 2000))
        if settings.steps is None:
            budget *= min(1, math.sqrt(STEPS_A_NODE_BUDGET / steps))
        axes = needs.lattice(fineness)
        if self._uniform is not None and self._is_time_for_uniform(axes, pilot, last):
            axes = self._uniform
        else:
            while self._nodes(axes) > budget and fineness > 0.1:
                fineness *= 0.97
                axes = needs.lattice(fineness)
        reuse = last is not None and self.is_chosen(last)
        mesh = last.mesh if last and reuse else self._shape.mesh(axes, self._chart)
        return Grid(mesh, needs.time_grid(steps), axes, fineness, pilot)

    def _is_time_for_uniform(self, axes: list[Floats], pilot: bool, last: Grid | None) -> bool:
        """A fine mesh of the user's choice is reached through one of ours, which is cheap to iterate on."""
        assert self._uniform is not None
        if last is not None or self._settings.plain:
            return True
        return self._nodes(self._uniform) < (1 if pilot else 4) * self._nodes(axes)

    def _nodes(self, axes: list[Floats]) -> float:
        outline = self._chart.outline
        return math.prod(map(len, axes)) * outline.volumes.sum() / outline.extent.prod()

    def _uniform_axes(self) -> list[Floats] | None:
        if self._settings.mesh_size is None:
            return None
        sizes, outline = np.array(self._settings.mesh_size), self._chart.outline
        if self._shape.fixed:
            raise InputError("solver.mesh_size: cannot be used with domain.remesh = false")
        if sizes.shape not in ((), (self._dim,)):
            raise InputError(f"solver.mesh_size: expected one size or {self._dim}, got {len(sizes)}")
        with np.errstate(over="ignore"):
            per_length = np.linalg.norm(self._chart.basis.T / sizes, axis=1)
            counts = np.maximum(np.ceil(outline.extent * per_length - 1e-9), 2) + 1
            if counts.prod() > MAX_NODES:
                raise InputError(
                    f"solver.mesh_size: would make {counts.prod():.3g} nodes, past the limit of {MAX_NODES:,}"
                )
        return [np.linspace(*ends, int(count)) for ends, count in zip(outline.bounds.T, counts, strict=True)]


def transfer(source: Mesh, gradient: Gradient, target: Mesh) -> Callable[[Floats], Floats]:
    """Interpolation between meshes that is exact for quadratics, and limited so that cliffs do not overshoot."""
    if source is target:
        return lambda values: values
    cells, weights = source.locate_nearest(target.points)
    nodes = source.cells[cells]
    offsets = weights[:, :, None] * (target.points[:, None] - source.points[nodes]) / 2

    def carry(values: Floats) -> Floats:
        corners = values[nodes]
        bend, room = np.einsum("kij,kij->k", gradient(values)[nodes], offsets), np.ptp(corners, axis=1) / 4
        return np.vecdot(weights, corners) + bend.clip(-room, room)

    return carry
