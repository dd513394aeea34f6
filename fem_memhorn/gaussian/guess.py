"""The Gaussian answer along the best route that the search has found."""

import numpy as np

from fem_memhorn.gaussian.linearisation import Gaussians
from fem_memhorn.gaussian.steering import Steered, Steering
from fem_memhorn.geometry.times import at_times
from fem_memhorn.model.problem import Problem
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.search.routing import Routing
from fem_memhorn.search.tubes import Tube, main_tube

PENALTIES = 30 * 10.0 ** np.arange(6)  # in units of the cost of a small move
REACHED = 1e-3  # a divergence between Gaussians that are all but equal
UNSETTLED = 1.0  # standard deviations; rounds that still move the path this much have found no answer
APART = 3.0  # standard deviations of a Gaussian answer, beyond which it does not cover a route from a mode
# Times as far out as it began: a route from a tail may get there, and still be the same one. By whether there is a
# target, since then it is bent all the way to a mode, which the mass from a tail is not.
BENT = {False: 1.5, True: 3.0}


def covers(path: Gaussians, routing: Routing) -> bool:
    """Whether every tube keeps within those Gaussians."""
    limits = APART + BENT[routing.target is not None] * np.sqrt(routing.finder.starts.rarities)
    return all(path.distances(tube).max() < limits[tube.start] for tube in routing.tubes)


def along(tube: Tube, times: Floats, start: Floats) -> Gaussians:
    """The Gaussians of a tube at other times, from a start with that covariance."""
    parts = (tube.means, tube.covariances + tube.flows @ start @ tube.flows.mT, tube.slopes)
    return Gaussians(times, *(np.nan_to_num(at_times(tube.times, part, times)) for part in parts)).conditioned(start)


def gaussian_answer(
    problem: Problem, steering: Steering, tubes: list[Tube], straight: Gaussians, lam: float, move_cost: float
) -> tuple[Steered, float]:
    """With its penalty. If the rounds do not settle, the means are held on the route between the heaviest modes."""
    if (main := main_tube(tubes)) is None:
        return _steer(problem, steering, straight, lam, move_cost)
    path = along(main, straight.times, straight.covariances[0])
    steering = steering.ending_near(path.means[-1])
    found, penalty = _steer(problem, steering, path, lam, move_cost, main.has_arrived)
    if found.change < UNSETTLED:
        return found, penalty
    held = steering.solve(path, lam, penalty, is_held=True)
    held.is_held = True
    return held, penalty


def _steer(
    problem: Problem, steering: Steering, path: Gaussians, lam: float, move_cost: float, arrives: bool = False
) -> tuple[Steered, float]:
    """With a penalty that meets a hard target's moments; if none does, with the lowest that does nearly as well."""
    if problem.penalty is not None or problem.target is None:
        return steering.solve(path, lam, problem.penalty or move_cost), problem.penalty or move_cost
    hardest = steering.solve(path, lam, move_cost * PENALTIES[-2])
    is_sound = hardest.change < UNSETTLED
    if hardest.divergence < REACHED if is_sound else arrives and problem.input_limits is None:
        return hardest, move_cost * PENALTIES[-2]
    for penalty in move_cost * PENALTIES:
        found = steering.solve(path, lam, penalty)
        if found.divergence < REACHED or (is_sound and found.divergence < 1.2 * hardest.divergence + 0.02):
            break
        if not (is_sound or found.change < UNSETTLED):  # a higher penalty would settle no better
            break
        path = found.path
    return found, penalty
