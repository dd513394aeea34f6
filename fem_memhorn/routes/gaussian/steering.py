"""The problem solved among Gaussians, by linearising along the path again and again."""

import math
from dataclasses import replace

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Quadratic
from fem_memhorn.routes.gaussian.ends import GaussianEnds
from fem_memhorn.routes.gaussian.linearised import Steered, solve_linearised
from fem_memhorn.routes.gaussian.path import Gaussians
from fem_memhorn.runtime.arrays import TINY

MOST_ROUNDS = 25
SETTLED = 0.03  # of a standard deviation
SLOPE_CHANGE = 0.05  # of ∇S, which under input limits counts like a move of one standard deviation


@np.errstate(all="ignore")
def steer(
    ends: GaussianEnds, first: Gaussians, lam: float, penalty: float, is_held: bool = False, rounds: int = MOST_ROUNDS
) -> Steered:
    """The most settled of some rounds, each of which moves the path part of the way.

    If the path `is_held`, only its covariances move. If no round can be worked out, it is given back as it is.
    """
    is_limited = ends.problem.input_limits is not None
    path = first
    best = None
    last_move = math.inf
    share = 1.0
    for _ in range(rounds):
        try:
            found = solve_linearised(ends, path, lam, penalty, is_held)
        except (np.linalg.LinAlgError, InputError):  # the rounds have run off to where nothing is finite
            break
        if not found.is_finite:
            break
        move = _move(path, found.path)
        # Under input limits the means can stand still while ∇S has yet to settle.
        found.change = max(move, _slope_change(path, found.path)) if is_limited else move
        if best is None or found.change < best.change:
            best = found
        if not found.change > SETTLED:
            break
        # While ∇S only grows, the path is still being drawn back within the limits.
        is_saturating = is_limited and abs(found.path.slopes).sum() > (1 + SLOPE_CHANGE) * abs(path.slopes).sum()
        share = _next_share(share, is_swinging=move > 0.9 * last_move and not is_saturating)
        last_move = move
        path = path.toward(found.path, share)
    return best or _unsteered(ends, first)


def _move(old: Gaussians, new: Gaussians) -> float:
    """The largest change of a mean in standard deviations, or of a width's logarithm."""
    shifts = (new.means - old.means) / new.deviations
    widenings = np.log(new.deviations / old.deviations)
    return float(max(abs(shifts).max(), abs(widenings).max()))


def _slope_change(old: Gaussians, new: Gaussians) -> float:
    sizes = abs(new.slopes).max(0) + TINY
    return float((abs(new.slopes - old.slopes) / sizes).mean(0).max()) / SLOPE_CHANGE


def _next_share(share: float, is_swinging: bool) -> float:
    """Of the way that a round moves the path. It falls fast while the moves hardly shrink, and recovers slowly."""
    return max(share / 2, 0.1) if is_swinging else min(1.3 * share, 1)


def _unsteered(ends: GaussianEnds, path: Gaussians) -> Steered:
    return Steered(
        path=replace(path, slopes=np.zeros(path.slopes.shape)),
        heights=np.zeros(len(path.times)),
        curvatures=np.zeros(path.covariances.shape),
        multipliers=[Quadratic(0.0, np.zeros(aim.mean.shape), np.zeros(aim.covariance.shape)) for aim in ends.aims],
        gramians=[np.zeros(aim.covariance.shape) for aim in ends.aims],
        divergence=ends.divergence(path),
    )
