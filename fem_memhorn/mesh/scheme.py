"""Monotone P1 elements on a fixed mesh: the scheme for walls and obstacles."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np
from mpi4py import MPI

from fem_memhorn.mesh.ends import MeshCondition
from fem_memhorn.mesh.geometry.domain.shape import Shape
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.level import MeshLevel
from fem_memhorn.mesh.planning.planner import Planner
from fem_memhorn.mesh.planning.survey import MeshSurvey, probe_points, survey
from fem_memhorn.mesh.planning.tetrahedra import TetrahedraPlanner
from fem_memhorn.model import Condition, Problem, Settings
from fem_memhorn.recursion.discretisation import Grid, Successor
from fem_memhorn.recursion.guess import Earlier, Start, guessed_rise
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.stepping.level import Context

PROBES = 500


class MeshScheme(Context[MeshSurvey, Planner]):
    """A `Scheme`."""

    name = "mesh"

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings, say: Callable[[str], None]) -> None:
        def look() -> tuple[MeshSurvey, Planner]:
            shape = Shape(problem.domain, len(problem.states), say)
            found = survey(problem, shape.outline)
            planner = Planner if shape.takes_a_lattice or shape.fixed else TetrahedraPlanner
            return found, planner(problem, settings, shape, found)

        super().__init__(comm, problem, settings, look)

    def first(self, start: Start, penalty: float, scratch: Path) -> Successor:
        problem, settings = self.problem, self.settings

        def plan() -> Successor:
            grid = self.planner.pilot()
            inputs = problem.input(problem.horizon[0], grid.mesh.points).shape[2]
            if isinstance(start, Earlier) and start.summary["inputs"] == inputs:
                grid = self.planner.along(start)
            return Successor(grid, np.concatenate([self._guess(part, grid, start) for part in problem.conditions]))

        first = on_root(self.comm, plan)
        # The classical sweeps take equal steps, which would miss a pulse or draw it out.
        is_classical = self.traits.matched and problem.target is not None and not self.survey.instants
        is_classical &= not cast(MeshGrid, first.grid).on_cells  # there φ, all but zero in places, would go negative
        if not is_classical or problem.crowd or start is not None or settings.plain or settings.lambda_ is not None:
            return first
        with contextlib.closing(self.discretise(first.grid, scratch)) as level:
            return level.classical_guess(first.multiplier, penalty)

    def discretise(self, grid: Grid, scratch: Path) -> MeshLevel:
        assert isinstance(grid, MeshGrid)
        return MeshLevel(self, grid, scratch)

    def probes(self, grid: Grid) -> Floats:
        """Points over the whole domain, and more where the first mesh is fine."""
        assert isinstance(grid, MeshGrid)
        outline = self.planner.shape.outline
        sets = (probe_points(outline), grid.mesh.points[outline.contains(grid.mesh.points)])
        return np.vstack([points[:: 1 + len(points) // PROBES] for points in sets])

    def domain_marks(self, probes: Floats) -> dict[str, Floats]:
        outline = self.planner.shape.outline
        if probes.shape[1] != outline.dim or not outline.contains(probes).all():
            return {"domain": np.zeros(0)}
        volume = outline.volumes.sum()
        centroid = outline.volumes @ outline.points[outline.cells].mean(1) / volume
        place = (centroid - outline.bounds[0]) / outline.extent
        marks = {"domain": 1 + np.r_[place, np.log(volume)], "domain bounds": outline.bounds}
        if (
            outline.has_thin_walls and not self.planner.shape.fixed
        ):  # they take up no room, so the marks above miss them
            wall_centres = outline.in_unit_box(outline.centres(outline.walls))
            marks["the domain's walls"] = outline.wall_areas @ (1 + wall_centres)
        return marks

    def _guess(self, condition: Condition, grid: MeshGrid, start: Start) -> Floats:
        rise = guessed_rise(self.problem, self.lam, start, condition.time, grid.mesh.points)
        guess = MeshCondition(self.problem, condition, grid).nearest_multiplier(rise)
        return guess if start is not None and (condition.time == self.problem.horizon[1] or rise.any()) else 0 * guess
