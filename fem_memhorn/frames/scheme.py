"""The scheme for the whole space, for periodic states and for singular noise."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.arrays import Floats
from fem_memhorn.frames.clouds import normal_points
from fem_memhorn.frames.level import FrameLevel
from fem_memhorn.frames.motion import Motion
from fem_memhorn.frames.planner import Planner
from fem_memhorn.frames.prices import first_multiplier, guessed_price
from fem_memhorn.frames.survey import survey
from fem_memhorn.frames.warm_start import earlier_outlines, is_near
from fem_memhorn.geometry.frame import FrameGrid
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.parallel import on_root
from fem_memhorn.recursion.discretisation import Successor
from fem_memhorn.recursion.guess import terminal_guess
from fem_memhorn.solution import Solution
from fem_memhorn.stepping.level import Setting

PROBE_TIMES, PROBES = 12, 64


class FrameScheme:
    """A `Scheme`."""

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings) -> None:
        self._problem, self._seen = problem, sorted(problem.seen)

        def look() -> Any:
            self._survey = survey(problem)
            self._planner = Planner(settings, self._survey, problem.seen)
            return dataclasses.replace(self._survey, initial=None, target=None, routing=None)  # type: ignore[arg-type]

        found = on_root(comm, look)
        self.traits = found.traits
        self.lam = settings.lambda_ or found.traits.safe_lambda
        own = (self._survey, self.lam, self._planner) if comm.rank == 0 else (found, self.lam, None)
        self._setting = Setting(comm, problem, settings, *own)

    def first(self, start: Any) -> Successor:
        def plan() -> Successor:
            usable = start if not isinstance(start, Solution) or is_near(start, self._survey) else None
            outlines = None
            if isinstance(usable, Solution):
                outlines = earlier_outlines(usable, self._problem, self._survey, self._planner.first_kind())
            grid = self._planner.pilot() if outlines is None else self._planner.first(outlines)
            return Successor(grid, self._guess(grid, usable), [])

        return on_root(self._setting.comm, plan)

    def discretise(self, grid: FrameGrid, scratch: Path) -> FrameLevel:
        return FrameLevel(self._setting, grid, scratch)

    def keeps_from_walls(self, deviations: float) -> bool:
        """Whether the Gaussian answer's mean stays that many standard deviations inside the box."""
        survey = self._setting.survey
        path = survey.guess.path
        reach = deviations * np.sqrt(path.covariances.diagonal(0, 1, 2))
        return bool(survey.space.contains(np.vstack([path.means - reach, path.means + reach])).all())

    def probes(self, grid: FrameGrid) -> Floats:
        """Points along the Gaussian answer's path, out into its tails."""
        path = self._survey.guess.path
        some = np.linspace(0, len(path.times) - 1, PROBE_TIMES).astype(int)
        unit = 1.5 * normal_points(PROBES, path.means.shape[1])
        points = path.means[some, None] + unit @ np.linalg.cholesky(path.covariances[some]).mT
        return self._survey.space.fold(points.reshape(-1, path.means.shape[1]))

    def domain_marks(self, probes: Floats) -> dict[str, Any]:
        space = self._survey.space
        if probes.shape[1] != len(space.low) or not space.contains(probes).all():
            return {"domain": np.zeros(0)}
        kinds = np.c_[space.walls, space.periodic].astype(float)
        return {"domain": kinds, "domain bounds": np.nan_to_num(np.c_[space.low, space.high], posinf=0, neginf=0)}

    def _guess(self, grid: FrameGrid, start: Any) -> Floats:
        if start is None or not self._seen:
            return first_multiplier(self._problem, self._survey, grid)
        layer = Motion(grid.frame).at(grid.times[-1])[0].of(self._seen)
        price = guessed_price(self._survey, grid.kind, self._seen, layer.points)
        x = np.tile(self._survey.guess.path.means[-1], (len(price), 1))
        x[:, self._seen] = layer.points
        x = self._survey.space.fold(x)
        value = terminal_guess(self._problem, self.lam, start, x) - price * self._survey.is_priced
        cost = self._problem.terminal_cost
        return value if cost is None else value + cost(self._problem.horizon[1], x)
