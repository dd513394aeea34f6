"""The Gaussian answer along the best route that the search has found, and what it tells of the problem."""

import numpy as np

from fem_memhorn.geometry import Space, at_times
from fem_memhorn.model import Problem
from fem_memhorn.routes.gaussian.linear import riccati
from fem_memhorn.routes.gaussian.linearisation import Gaussians, Linearisation
from fem_memhorn.routes.gaussian.steering import Steered, Steering
from fem_memhorn.routes.search.routing import Routing
from fem_memhorn.routes.search.tubes import Tube, main_tube
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import largest_ratio

FAR_OFF = 0.95  # a terminal error that confirms a target beyond the Gaussians' reach
RETURN = 20  # beyond the frame, the feedback leaves at most about one part in this many of a deviation
BEYOND_REACH = 3.0  # a divergence between Gaussians that barely overlap

PENALTIES = 30 * 10.0 ** np.arange(6)  # in units of the cost of a small move
REACHED = 1e-3  # a divergence between Gaussians that are all but equal
UNSETTLED = 1.0  # standard deviations; rounds that still move the path this much have found no answer
APART = 3.0  # standard deviations of a Gaussian answer, beyond which it does not cover a route from a mode
# Times as far out as it began: a route from a tail may get there, and still be the same one. By whether there is a
# target, since then it is bent all the way to a mode, which the mass from a tail is not.
BENT = {False: 1.5, True: 3.0}


def covers(path: Gaussians, routing: Routing) -> bool:
    """Whether every tube keeps within those Gaussians."""
    limits = APART + BENT[any(routing.targets)] * np.sqrt(routing.finder.starts.rarities)
    return all(path.distances(tube).max() < limits[tube.start] for tube in routing.tubes)


def along(tube: Tube, times: Floats, start: Floats) -> Gaussians:
    """The Gaussians of a tube at other times, from a start with that covariance."""
    parts = (tube.means, tube.covariances + tube.transitions @ start @ tube.transitions.mT, tube.slopes)
    return Gaussians(times, *(np.nan_to_num(at_times(tube.times, part, times)) for part in parts)).conditioned(start)


def answer(
    problem: Problem, steering: Steering, tubes: list[Tube], straight: Gaussians, lam: float, move_cost: float
) -> tuple[Steered, float]:
    """With its penalty. If the rounds do not settle, the means are held on the route between the heaviest modes."""
    if (main := main_tube(tubes)) is None:
        return _steer(problem, steering, straight, lam, move_cost)
    path = along(main, straight.times, straight.covariances[0])
    steering = steering.passing_near(path)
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
    if problem.soft_penalty is not None or not problem.is_targeted:
        return steering.solve(path, lam, problem.soft_penalty or move_cost), problem.soft_penalty or move_cost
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


def hopeless_from(problem: Problem, space: Space, fit: Linearisation, guess: Steered) -> float:
    """For a linear system without walls or limits, no feedback gives a mean and covariance that a linear one cannot."""
    if problem.soft_penalty is not None or problem.crowd or guess.is_held or guess.divergence < 10 * REACHED:
        return 1.0
    if fit.is_exact and space.free.all() and problem.input_limits is None:
        return 0.0
    return FAR_OFF if guess.divergence > BEYOND_REACH else 1.0


def moving_cost(problem: Problem, fit: Linearisation, path: Gaussians) -> float:
    """Of moving by the narrowest density's standard deviation, in the easiest direction."""
    authority = np.ptp(path.times) * fit.authorities.mean(0)
    return 1 / max(
        largest_ratio(authority, covariance) for covariance in path.covariances[[0, *path.arrivals(problem)]]
    )


def settling_time(problem: Problem, fit: Linearisation, guess: Steered) -> float:
    """The feedback's own time at t1."""
    if problem.terminal_cost is None:
        return np.inf
    return 1 / float(abs(np.linalg.eigvals(fit.authorities[-1] @ guess.curvatures[-1])).max(initial=1e-300))


def returning_gains(fit: Linearisation, guess: Steered) -> Floats:
    """The guess's own gains, with the terminal curvature raised where it would undo less than most of a deviation."""
    system, n = fit.system(), guess.curvatures.shape[1]
    factor = np.linalg.cholesky(guess.path.covariances[-1])
    whiten = np.linalg.inv(factor)
    reach = whiten @ system.gramians.sum(0) @ whiten.T
    sweep = riccati(system.charged([-1], np.zeros(n), whiten.T @ whiten / np.trace(reach)))
    reach = sweep.transitions([(-1, whiten)])[1][0]
    sizes, directions = np.linalg.eigh(reach)
    root = factor @ directions * np.sqrt(np.maximum(sizes, 1e-4 * sizes[-1]))
    strengths, directions = np.linalg.eigh(root.T @ guess.curvatures[-1] @ root)
    root = np.linalg.inv(root).T @ directions * np.sqrt(np.maximum(strengths, RETURN))
    gains: Floats = -fit.gains.mean(1) @ riccati(system.charged([-1], np.zeros(n), root @ root.T)).curvatures
    return gains
