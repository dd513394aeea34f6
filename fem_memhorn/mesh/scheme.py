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
from fem_memhorn.mesh.planning.probes import probe_points
from fem_memhorn.mesh.planning.survey import MeshSurvey, survey
from fem_memhorn.mesh.planning.tetrahedra import TetrahedraPlanner
from fem_memhorn.model import Condition, Problem, Settings
from fem_memhorn.recursion.discretisation import Grid, Successor
from fem_memhorn.recursion.guess import Earlier, Start, guessed_rise
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.stepping.level import Context

PROBES = 500  # of each kind, at most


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
        first = on_root(self.comm, lambda: self._plan_first(start))
        if start is not None or not self._has_classical_guess(cast(MeshGrid, first.grid)):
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
        in_domain = probe_points(outline)
        nodes = grid.mesh.points[outline.contains(grid.mesh.points)]
        return np.vstack([points[:: 1 + len(points) // PROBES] for points in (in_domain, nodes)])

    def domain_marks(self, probes: Floats) -> dict[str, Floats]:
        outline = self.planner.shape.outline
        if probes.shape[1] != outline.dim or not outline.contains(probes).all():
            return {"domain": np.zeros(0)}
        volume = outline.volumes.sum()
        centroid = outline.volumes @ outline.centres(outline.cells) / volume
        marks = {"domain": 1 + np.r_[outline.in_unit_box(centroid), np.log(volume)], "domain bounds": outline.bounds}
        # Thin walls take up no room, so the marks above miss them.
        if outline.has_thin_walls and not self.planner.shape.fixed:
            wall_centres = outline.in_unit_box(outline.centres(outline.walls))
            marks["the domain's walls"] = outline.wall_areas @ (1 + wall_centres)
        return marks

    def _plan_first(self, start: Start) -> Successor:
        problem = self.problem
        grid = self.planner.pilot()
        inputs = problem.input(problem.horizon[0], grid.mesh.points).shape[2]
        if isinstance(start, Earlier) and start.summary["inputs"] == inputs:
            grid = self.planner.along(start)
        guesses = [self._guess(condition, grid, start) for condition in problem.conditions]
        return Successor(grid, np.concatenate(guesses))

    def _has_classical_guess(self, grid: MeshGrid) -> bool:
        """Whether the linear recursion can give a start."""
        if self.settings.plain or self.settings.lambda_ is not None:
            return False
        if self.survey.instants:  # its equal steps would miss a pulse or draw it out
            return False
        if grid.on_cells:  # there φ, all but zero in places, would go negative
            return False
        return self.traits.matched and self.problem.target is not None and not self.problem.crowd

    def _guess(self, condition: Condition, grid: MeshGrid, start: Start) -> Floats:
        rise = guessed_rise(self.problem, self.lam, start, condition.time, grid.mesh.points)
        guess = MeshCondition(self.problem, condition, grid).nearest_multiplier(rise)
        is_terminal = condition.time == self.problem.horizon[1]
        is_known = start is not None and (is_terminal or rise.any())
        return guess if is_known else np.zeros_like(guess)
