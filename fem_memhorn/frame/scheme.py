"""The scheme for the whole space, for periodic states and for singular noise."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_memhorn.frame.geometry.grid import FrameGrid, lattices_at
from fem_memhorn.frame.level import FrameLevel
from fem_memhorn.frame.planning.multiplier import first_field, first_multipliers, guessed_multiplier
from fem_memhorn.frame.planning.planner import Planner
from fem_memhorn.frame.planning.survey import FrameSurvey, survey
from fem_memhorn.frame.planning.warm_start import is_near
from fem_memhorn.geometry import normal_points
from fem_memhorn.model import Problem, Settings
from fem_memhorn.recursion.discretisation import Grid, Successor
from fem_memhorn.recursion.guess import Earlier, Start, guessed_rise
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.stepping.level import Context

PROBE_TIMES, PROBES = 12, 64


class FrameScheme(Context[FrameSurvey, Planner]):
    """A `Scheme`."""

    name = "frame"

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings) -> None:
        super().__init__(comm, problem, settings, lambda: (found := survey(problem), Planner(settings, found)))

    def first(self, start: Start, penalty: float, scratch: Path) -> Successor:
        def plan() -> Successor:
            usable = start if not isinstance(start, Earlier) or is_near(start, self.survey) else None
            grid = self.planner.along(usable) if isinstance(usable, Earlier) else self.planner.pilot()
            return Successor(grid, self._guess(grid, usable))

        return on_root(self.comm, plan)

    def discretise(self, grid: Grid, scratch: Path) -> FrameLevel:
        assert isinstance(grid, FrameGrid)
        return FrameLevel(self, grid, scratch)

    def keeps_from_walls(self, deviations: float) -> bool:
        """Whether the Gaussian answer's mean stays that many standard deviations inside the box."""
        survey = self.survey
        path = survey.guess.path
        reach = deviations * np.sqrt(path.covariances.diagonal(0, 1, 2))
        return bool(survey.space.contains(np.vstack([path.means - reach, path.means + reach])).all())

    def probes(self, grid: Grid) -> Floats:
        """Points along the Gaussian answer's path, out into its tails."""
        path = self.survey.guess.path
        some = np.linspace(0, len(path.times) - 1, PROBE_TIMES).astype(int)
        unit = 1.5 * normal_points(PROBES, path.means.shape[1])
        points = path.means[some, None] + unit @ np.linalg.cholesky(path.covariances[some]).mT
        return self.survey.space.fold(points.reshape(-1, path.means.shape[1]))

    def domain_marks(self, probes: Floats) -> dict[str, Floats]:
        space = self.survey.space
        if probes.shape[1] != len(space.low) or not space.contains(probes).all():
            return {"domain": np.zeros(0)}
        kinds = np.c_[space.walls, space.periodic].astype(float)
        return {"domain": kinds, "domain bounds": np.nan_to_num(space.box, posinf=0, neginf=0)}

    def _guess(self, grid: FrameGrid, start: Start) -> Floats:
        survey, path, found = self.survey, self.survey.guess.path, first_multipliers(self.survey, grid)
        lattices, stops = lattices_at(grid, survey.condition_times), survey.arrivals(path.times)
        for k, (condition, observed) in enumerate(zip(self.problem.conditions, survey.observed, strict=True)):
            if not observed or start is None or not (isinstance(start, Earlier) or k == len(found) - 1):
                continue
            x = np.tile(path.means[stops[k]], (len(found[k]), 1))
            x[:, observed] = lattices[k].of(observed).points
            base, x = guessed_multiplier(survey, grid.kind, k, x[:, observed]), survey.space.fold(x)
            found[k] = guessed_rise(self.problem, self.lam, start, condition.time, x) - base * survey.has_base[k]
            found[k] += 0 if condition.cost is None else condition.cost(condition.time, x)
        return np.concatenate([*found, first_field(self.problem, survey, self.lam, grid)])
