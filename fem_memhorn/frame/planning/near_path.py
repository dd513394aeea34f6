"""Finding the coefficients' jumps, and sharp features of the state cost such as obstacles, near the path."""

import functools
from collections.abc import Callable

import numpy as np

from fem_memhorn.gaussian.linearisation import Gaussians
from fem_memhorn.geometry.sampling import normal_points
from fem_memhorn.geometry.space import Space
from fem_memhorn.geometry.times import from_within
from fem_memhorn.model.problem import Problem
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.survey.defined import defined_fold
from fem_memhorn.survey.jumps import Jumps, Segments, find_jumps

TIMES, POINTS, WIDTH = 24, 200, 2.0  # where to look, in standard deviations of the path
SEGMENT = 3.0  # standard deviations
SHARP = 0.2  # a cost that makes this share of its rise within a sixth of the segment, beyond its neighbours' trend
COSTLY = 20  # small moves; over the whole horizon a lower feature barely bends S
LAST_POINTS = 600  # the terminal cost is read at one time only, so at more


def jumps_near(problem: Problem, space: Space, paths: list[Gaussians]) -> Jumps:
    def segments(path: Gaussians, j: int, count: int) -> Segments:
        n = len(problem.states)
        x = path.means[j] + WIDTH * normal_points(count, n) @ np.linalg.cholesky(path.covariances[j]).T
        sides = np.diag(SEGMENT * np.sqrt(path.covariances[j].diagonal()))[np.arange(count) % n]
        return Segments(from_within(path.times)[j], x - sides / 2, sides)

    along = [segments(path, j, POINTS) for path in paths for j in np.linspace(0, len(path.times) - 1, TIMES, dtype=int)]
    ends = [segments(path, -1, LAST_POINTS) for path in paths]
    last = Segments(problem.horizon[1], np.vstack([e.starts for e in ends]), np.vstack([e.sides for e in ends]))
    return find_jumps(problem, along, last, defined_fold(problem, space, sum(problem.horizon) / 2, paths[0].means[0]))


def pinned_states(problem: Problem, space: Space, paths: list[Gaussians], move_cost: float) -> Flags:
    """The states along which the cost is sharp and high."""
    n = len(problem.states)
    bends, unit_points = np.zeros(n), WIDTH * normal_points(POINTS, n)
    for path in paths if problem.state_cost.symbols - {"t"} else []:
        for j in np.linspace(0, len(path.times) - 1, TIMES).astype(int):
            cost = functools.partial(_cost, problem, space, path.times[j])
            x = path.means[j] + unit_points @ np.linalg.cholesky(path.covariances[j]).T
            for k, side in enumerate(np.diag(SEGMENT * np.sqrt(path.covariances[j].diagonal()))):
                starts = x[space.contains(x - side / 2) & space.contains(x + side / 2)] - side / 2
                bends[k] = max(bends[k], _sharpest(cost, starts, side))
    return bends * np.ptp(problem.horizon) > COSTLY * move_cost


def _sharpest(cost: Callable[[Floats], Floats], starts: Floats, side: Floats) -> float:
    """The largest third difference among the segments that have a sharp feature."""
    if not len(starts):
        return 0.0
    values = cost((starts + np.linspace(0, 1, 7)[:, None, None] * side).reshape(-1, len(side))).reshape(7, -1)
    third, rises = abs(np.diff(values, 3, axis=0)).max(0), np.ptp(values, axis=0)
    is_sharp = (third > SHARP * rises) & (rises > 1e-9 * abs(values).max())
    return float(third[is_sharp].max(initial=0))


def _cost(problem: Problem, space: Space, t: float, x: Floats) -> Floats:
    return np.nan_to_num(np.broadcast_to(problem.state_cost.unchecked(t, space.fold(x)), len(x)), posinf=0, neginf=0)
