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

PROBES = 32  # at each sampled time


class FrameScheme(Context[FrameSurvey, Planner]):
    """A `Scheme`."""

    name = "frame"

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings) -> None:
        def look() -> tuple[FrameSurvey, Planner]:
            found = survey(problem)
            return found, Planner(settings, found)

        super().__init__(comm, problem, settings, look)

    def first(self, start: Start, penalty: float, scratch: Path) -> Successor:
        def plan() -> Successor:
            is_too_unlike = isinstance(start, Earlier) and not is_near(start, self.survey)
            usable = None if is_too_unlike else start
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
        reach = deviations * path.deviations
        return bool(survey.space.contains(np.vstack([path.means - reach, path.means + reach])).all())

    def probes(self, grid: Grid) -> Floats:
        """Points along the Gaussian answer's path, out into its tails."""
        path = self.survey.guess.path
        some = path.sampled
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
        """The recursion's first unknown. An earlier result knows S at every condition, a user's guess only at t1."""
        multipliers = first_multipliers(self.survey, grid)
        for k, observed in enumerate(self.survey.observed):
            is_known = isinstance(start, Earlier) or k == len(multipliers) - 1
            if start is not None and observed and is_known:
                multipliers[k] = self._multiplier_from(start, grid, k)
        return np.concatenate([*multipliers, first_field(self.problem, self.survey, self.lam, grid)])

    def _multiplier_from(self, start: Start, grid: FrameGrid, k: int) -> Floats:
        """Condition k's, with the states that it leaves free at the Gaussian answer's mean."""
        survey = self.survey
        condition = self.problem.conditions[k]
        observed = survey.observed[k]
        path = survey.guess.path
        nodes = lattices_at(grid, survey.condition_times)[k].of(observed).points
        x = np.tile(path.means[survey.arrivals(path.times)[k]], (len(nodes), 1))
        x[:, observed] = nodes
        x = survey.space.fold(x)
        multiplier = guessed_rise(self.problem, self.lam, start, condition.time, x)
        if survey.has_base[k]:
            multiplier = multiplier - guessed_multiplier(survey, grid.kind, k, nodes)
        if condition.cost is not None:
            multiplier = multiplier + condition.cost(condition.time, x)
        return multiplier
