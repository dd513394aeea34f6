"""What the Gaussian answer tells of the problem."""

import numpy as np

from fem_memhorn.gaussian.guess import REACHED
from fem_memhorn.gaussian.linear import riccati
from fem_memhorn.gaussian.linearisation import Gaussians, Linearisation
from fem_memhorn.gaussian.steering import Steered
from fem_memhorn.geometry.space import Space
from fem_memhorn.model.problem import Problem
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey.channels import largest_ratio

FAR_OFF = 0.95  # a terminal error that confirms a target beyond the Gaussians' reach
RETURN = 20  # beyond the frame, the feedback leaves at most about one part in this many of a deviation
BEYOND_REACH = 3.0  # a divergence between Gaussians that barely overlap


def hopeless_from(problem: Problem, space: Space, fit: Linearisation, guess: Steered) -> float:
    """For a linear system without walls or limits, no feedback gives a mean and covariance that a linear one cannot."""
    if problem.penalty is not None or guess.is_held or guess.divergence < 10 * REACHED:
        return 1.0
    if fit.is_exact and space.free.all() and problem.input_limits is None:
        return 0.0
    return FAR_OFF if guess.divergence > BEYOND_REACH else 1.0


def moving_cost(fit: Linearisation, path: Gaussians) -> float:
    """Of moving by the narrower end's standard deviation, in the easiest direction."""
    authority = np.ptp(path.times) * fit.authorities.mean(0)
    return 1 / max(largest_ratio(authority, covariance) for covariance in path.covariances[[0, -1]])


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
    reach = whiten @ riccati(system, whiten.T @ whiten / np.trace(reach), np.zeros(n)).transitions()[1][0] @ whiten.T
    sizes, directions = np.linalg.eigh(reach)
    root = factor @ directions * np.sqrt(np.maximum(sizes, 1e-4 * sizes[-1]))
    strengths, directions = np.linalg.eigh(root.T @ guess.curvatures[-1] @ root)
    root = np.linalg.inv(root).T @ directions * np.sqrt(np.maximum(strengths, RETURN))
    gains: Floats = -fit.gains.mean(1) @ riccati(system, root @ root.T, np.zeros(n)).curvatures
    return gains
