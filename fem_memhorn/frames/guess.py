"""The Gaussian answer along the best route that the search has found."""

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.frames.linearisation import Gaussians
from fem_memhorn.frames.steering import Steered, Steering
from fem_memhorn.geometry.pieces import at_times
from fem_memhorn.model.problem import Problem
from fem_memhorn.search.tubes import Tube

PENALTIES = 30 * 10.0 ** np.arange(6)  # in units of the cost of a small move
REACHED = 1e-3  # a divergence between Gaussians that are all but equal
UNSETTLED = 1.0  # standard deviations; rounds that still move the path this much have found no answer


def along(tube: Tube, times: Floats, start: Floats) -> Gaussians:
    """The Gaussians of a tube at other times, from a start with that covariance."""
    parts = (tube.means, tube.covariances + tube.flows @ start @ tube.flows.mT, tube.slopes)
    return Gaussians(times, *(np.nan_to_num(at_times(tube.times, part, times)) for part in parts)).conditioned(start)


def main_tube(tubes: list[Tube]) -> Tube | None:
    """The best route between the heaviest modes."""
    return min((tube for tube in tubes if tube.start == tube.goal == 0), key=lambda tube: tube.cost, default=None)


def gaussian_answer(
    problem: Problem, steering: Steering, tubes: list[Tube], straight: Gaussians, lam: float, unit: float
) -> tuple[Steered, float]:
    """With its penalty. If the rounds do not settle, the means are held on the route between the heaviest modes."""
    if (main := main_tube(tubes)) is None:
        return _steer(problem, steering, straight, lam, unit)
    path = along(main, straight.times, straight.covariances[0])
    steering = steering.ending_near(path.means[-1])
    found, penalty = _steer(problem, steering, path, lam, unit, main.has_arrived)
    if found.change < UNSETTLED:
        return found, penalty
    held = steering.solve(path, lam, penalty, is_held=True)
    held.is_held = True
    return held, penalty


def _steer(
    problem: Problem, steering: Steering, path: Gaussians, lam: float, unit: float, arrives: bool = False
) -> tuple[Steered, float]:
    """With a penalty that meets a hard target's moments; if none does, with the lowest that does nearly as well."""
    if problem.penalty is not None or problem.target is None:
        return steering.solve(path, lam, problem.penalty or unit), problem.penalty or unit
    hardest = steering.solve(path, lam, unit * PENALTIES[-2])
    is_sound = hardest.change < UNSETTLED
    if hardest.divergence < REACHED if is_sound else arrives and problem.input_limits is None:
        return hardest, unit * PENALTIES[-2]
    for penalty in unit * PENALTIES:
        found = steering.solve(path, lam, penalty)
        if found.divergence < REACHED or (is_sound and found.divergence < 1.2 * hardest.divergence + 0.02):
            break
        if not (is_sound or found.change < UNSETTLED):  # a higher penalty would settle no better
            break
        path = found.path
    return found, penalty
