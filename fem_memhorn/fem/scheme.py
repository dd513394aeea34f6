"""Monotone P1 elements on a fixed mesh: the scheme for walls and obstacles."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.fem.ends import MeshEnds
from fem_memhorn.fem.level import MeshLevel
from fem_memhorn.fem.limits import has_limits, why_edges_cannot_limit
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.geometry.shapes import Shape
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.parallel import on_root
from fem_memhorn.planning.planner import Field, Planner
from fem_memhorn.planning.survey import Survey, probe_points, survey
from fem_memhorn.recursion.discretisation import Successor
from fem_memhorn.recursion.guess import terminal_guess
from fem_memhorn.solution import Solution
from fem_memhorn.stepping.level import Setting

PROBES = 500
AS_A_COST = "Describe each obstacle by a high state_cost in its place, such as 500*(hypot(x, y) < 0.3)"


class MeshScheme:
    """A `Scheme`."""

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings, say: Callable[[str], None]) -> None:
        self._problem = problem
        self._planner: Any = None  # on rank 0 alone

        def look() -> Survey:
            shape = Shape(problem.domain, len(problem.states), say)
            self._outline = shape.outline
            found = survey(problem, shape.outline)
            if has_limits(problem):
                _refuse_limits(problem, shape)
            self._planner = Planner(problem, settings, shape, found)
            return found

        found = on_root(comm, look)
        self.traits = found.traits
        self.lam = settings.lambda_ or found.traits.safe_lambda
        self._setting = Setting(comm, problem, settings, found, self.lam, self._planner)

    def first(self, start: Any) -> Successor:
        def plan() -> Successor:
            problem, grid = self._problem, self._planner.pilot()
            inputs = problem.input(problem.horizon[0], grid.mesh.points).shape[2]
            if isinstance(start, Solution) and start.summary["inputs"] == inputs:
                grid = self._grid_along(start)
            guess = MeshEnds(problem, grid).multiplier(terminal_guess(problem, self.lam, start, grid.mesh.points))
            return Successor(grid, np.zeros_like(guess) if start is None else guess, [])

        return on_root(self._setting.comm, plan)

    def discretise(self, grid: Grid, scratch: Path) -> MeshLevel:
        return MeshLevel(self._setting, grid, scratch)

    def probes(self, grid: Grid) -> Floats:
        """Points over the whole domain, and more where the first mesh is fine."""
        sets = (probe_points(self._outline), grid.mesh.points)
        return np.vstack([points[:: 1 + len(points) // PROBES] for points in sets])

    def domain_marks(self, probes: Floats) -> dict[str, Any]:
        outline = self._outline
        if probes.shape[1] != outline.dim or not outline.contains(probes).all():
            return {"domain": np.zeros(0)}
        volume = outline.volumes.sum()
        centroid = outline.volumes @ outline.points[outline.cells].mean(1) / volume
        place = (centroid - outline.bounds[0]) / outline.extent
        return {"domain": 1 + np.r_[place, np.log(volume)], "domain bounds": outline.bounds}

    def _grid_along(self, start: Solution) -> Grid:
        """The earlier path, stretched to this horizon, stands in for the pilot's."""
        times = np.interp(start.times, start.policy.horizon, self._problem.horizon)

        def stretched(field: Field) -> Field:
            return lambda t, x: field(float(np.interp(t, times, start.times)), x)

        grid: Grid = self._planner.first(self._planner.needs(times, stretched(start.density), stretched(start.policy)))
        return grid


def _refuse_limits(problem: Problem, shape: Shape) -> None:
    cause: str | None
    if shape.fixed:
        cause = "the mesh must follow the inputs, so domain.remesh cannot be false"
    elif shape.outline.dim == 3 and not shape.outline.is_box:
        cause = "there can be only two states"
    else:
        cause = why_edges_cannot_limit(problem, shape.outline)
    if cause is not None:
        raise InputError(f"input_limits: with holes or a Gmsh file, {cause}. A plain box takes any limits. {AS_A_COST}")
