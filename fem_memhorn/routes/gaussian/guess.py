"""The Gaussian answer along the best route that the search has found, and its penalty."""

from dataclasses import replace

import numpy as np

from fem_memhorn.routes.gaussian.ends import GaussianEnds
from fem_memhorn.routes.gaussian.linearised import Steered
from fem_memhorn.routes.gaussian.path import Gaussians
from fem_memhorn.routes.gaussian.steering import steer
from fem_memhorn.routes.search.tubes import Tube

PENALTIES = 30 * 10.0 ** np.arange(6)  # in move costs
REACHED = 1e-3  # a divergence between Gaussians that are all but equal
UNSETTLED = 1.0  # standard deviations; rounds that still move the path this much have found no answer


def gaussian_answer(
    ends: GaussianEnds, route: Tube | None, straight: Gaussians, lam: float, move_cost: float
) -> tuple[Steered, float]:
    """With its penalty. If the rounds do not settle, the means are held on the route."""
    if route is None:
        return _with_penalty(ends, straight, lam, move_cost, is_reachable=False)
    path = Gaussians.along(route, straight.times, straight.covariances[0])
    ends = ends.passing_near(path)
    # Under input limits, a route that arrives does not show that the spread can be steered too.
    is_reachable = route.has_arrived and ends.problem.input_limits is None
    found, penalty = _with_penalty(ends, path, lam, move_cost, is_reachable)
    if _has_settled(found):
        return found, penalty
    return replace(steer(ends, path, lam, penalty, is_held=True), is_held=True), penalty


def _with_penalty(
    ends: GaussianEnds, path: Gaussians, lam: float, move_cost: float, is_reachable: bool
) -> tuple[Steered, float]:
    """A hard target gets a high penalty, unless its moments seem out of reach."""
    problem = ends.problem
    if problem.soft_penalty is not None or not problem.is_targeted:
        penalty = problem.soft_penalty or move_cost
        return steer(ends, path, lam, penalty), penalty

    high_penalty = move_cost * PENALTIES[-2]
    hard = steer(ends, path, lam, high_penalty)
    if _has_settled(hard):  # then it knows better than the route does
        is_reachable = hard.divergence < REACHED
    if is_reachable:
        return hard, high_penalty
    return _with_lowest_penalty(ends, path, lam, move_cost, hard)


def _with_lowest_penalty(
    ends: GaussianEnds, path: Gaussians, lam: float, move_cost: float, hard: Steered
) -> tuple[Steered, float]:
    """The lowest that does nearly as well as the `hard` answer, or that meets the target if that has not settled."""
    good_enough = 1.2 * hard.divergence + 0.02 if _has_settled(hard) else REACHED
    for penalty in move_cost * PENALTIES:
        found = steer(ends, path, lam, penalty)
        if found.divergence < good_enough:
            break
        if not _has_settled(found) and not _has_settled(hard):  # a higher penalty would settle no better
            break
        path = found.path
    return found, penalty


def _has_settled(answer: Steered) -> bool:
    return answer.change < UNSETTLED
