"""The problem solved among Gaussians, as it is linearised along one path.

The mean and the covariance are then separate problems, each with its part of the divergence as its cost at the
conditions. Noise and running costs act at the times between steps, by the trapezoidal rule, so all is second order.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry import Quadratic, break_steps, middles
from fem_memhorn.routes.gaussian.ends import GaussianEnds
from fem_memhorn.routes.gaussian.linearisation import Linearisation
from fem_memhorn.routes.gaussian.matching import Matching
from fem_memhorn.routes.gaussian.path import Gaussians
from fem_memhorn.routes.linear.riccati import LinearSystem, Regulator, riccati
from fem_memhorn.runtime.arrays import Floats

CONCAVE_SHARES = (1, 0.8, 0.6, 0.4, 0.2, 0)  # of a crowd's push apart, tried until the spread stays bounded
CROWD_CURVATURE = 100  # λ: the first curvature at each target, which holds that spread in


@dataclass
class Steered:
    """S = height + slope·d − ½ dᵀ curvature d about each mean. Lists have an entry for each condition."""

    path: Gaussians
    heights: Floats
    curvatures: Floats
    multipliers: list[Quadratic]
    gramians: list[Floats]  # of the closed loop: how far the observed states move for a slope added to the multiplier
    divergence: float  # from the Gaussians with the targets' moments
    change: float = math.inf  # in the last round, in standard deviations
    is_held: bool = False  # on a route, since the rounds did not settle

    @property
    def cost(self) -> float:
        """The rise of the mean of S."""
        means_of_s = self.heights - _quadratic_means(self.curvatures, self.path)
        return float(means_of_s[-1] - means_of_s[0])

    @property
    def is_finite(self) -> bool:
        return all(
            np.isfinite(part).all() for part in (self.path.means, self.path.slopes, self.curvatures, self.heights)
        )


def solve_linearised(ends: GaussianEnds, path: Gaussians, lam: float, penalty: float, is_held: bool) -> Steered:
    """`penalty` is that of the hard targets. If the path `is_held`, only its covariances move."""
    fit = Linearisation(ends.problem, ends.space, path)
    stops = path.arrivals(ends.problem)
    cost_slopes, cost_curvatures = fit.condition_fits()
    matching = Matching(
        stops=stops,
        whitenings=[aim.whitening(len(ends.mean)) for aim in ends.aims],
        penalties=np.array([aim.condition.penalty or penalty for aim in ends.aims]),
        first_curvature=lam * (CROWD_CURVATURE if fit.crowd else 1),
    )
    for concave_share in CONCAVE_SHARES:
        of_mean, of_spread = fit.systems(concave_share)
        first = matching.first_regulator(of_spread.charged(stops, 0.0, cost_curvatures))
        if fit.crowd is None or _is_bounded(first):
            break

    sources = fit.noises
    sources[0] += ends.covariance
    multiplier_curvatures = matching.curvatures(first, sources)
    spread = riccati(of_spread.charged(stops, 0.0, cost_curvatures + multiplier_curvatures))
    covariances = _covariances(spread, ends.covariance, fit.noises, path.times)
    curvatures = spread.curvatures - _past_shares(path.times)[:, None, None] * of_spread.cost_curvatures

    if is_held:
        means = path.means
        slopes = path.slopes
        slopes_after = np.vstack([slopes[1:], np.zeros(len(ends.mean))])
        multiplier_slopes = (slopes - slopes_after)[stops] + cost_slopes
    else:
        means, slopes, multiplier_slopes = _steered_mean(ends, path, matching, of_mean, cost_slopes, cost_curvatures)

    new = Gaussians(path.times, means, covariances, slopes).conditioned(ends.covariance)
    multipliers = [
        Quadratic(0.0, slope[aim.observed], curvature[np.ix_(aim.observed, aim.observed)])
        for aim, slope, curvature in zip(ends.aims, multiplier_slopes, multiplier_curvatures, strict=True)
    ]
    gramians = _gramians(spread, ends, stops)
    return Steered(new, _heights(new, curvatures, fit), curvatures, multipliers, gramians, ends.divergence(new))


def _is_bounded(regulator: Regulator) -> bool:
    """Where concave costs leave a step with no best input, its feedback turns a deviation inside out."""
    feedback = regulator.closed @ np.linalg.inv(regulator.system.transitions)
    return bool((np.linalg.eigvals(feedback).real > 0).all())


def _past_shares(times: Floats) -> Floats:
    """Of each time's noise and running cost, the share that belongs to the step before it."""
    shares = np.full(len(times), 0.5)
    breaks = break_steps(times)
    shares[np.r_[0, breaks + 1]] = 0
    shares[np.r_[breaks, -1]] = 1
    return shares


def _covariances(spread: Regulator, first: Floats, noises: Floats, times: Floats) -> Floats:
    past = _past_shares(times)[:, None, None] * noises
    covariances = spread.covariances(first, early_noises=(noises - past)[:-1], late_noises=past[1:])
    breaks = break_steps(times)
    covariances[breaks + 1] = covariances[breaks]
    return (covariances + covariances.mT) / 2


def _steered_mean(
    ends: GaussianEnds,
    path: Gaussians,
    matching: Matching,
    running: LinearSystem,
    cost_slopes: Floats,
    cost_curvatures: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The new means, ∇S along them, and each multiplier's slope. The costs given are the conditions'."""
    stops = matching.stops
    precisions = np.array([whitening.T @ whitening for whitening in matching.whitenings])
    stiffnesses = matching.penalties[:, None, None] * precisions
    misses = np.zeros(cost_slopes.shape)
    for miss, aim, j in zip(misses, ends.aims, stops, strict=True):
        miss[aim.observed] = aim.mean - path.means[j, aim.observed]
    regulator = riccati(running.charged(stops, cost_slopes - _each(stiffnesses, misses), cost_curvatures + stiffnesses))
    moves = regulator.means(ends.mean - path.means[0])

    # The regulator's cost from each time on has all of that time's running cost, of which a share lies in the past.
    to_go = regulator.slopes + _each(regulator.curvatures, moves)
    past = _past_shares(path.times)[:, None] * (running.cost_slopes + _each(running.cost_curvatures, moves))
    return path.means + moves, past - to_go, _each(stiffnesses, misses - moves[stops])


def _gramians(spread: Regulator, ends: GaussianEnds, stops: list[int]) -> list[Floats]:
    identity = np.eye(len(ends.mean))
    readings = [(j, identity[aim.observed]) for j, aim in zip(stops, ends.aims, strict=True)]
    whole = spread.gramians(spread.transitions_to(readings))[0]
    bounds = np.cumsum([0, *(len(aim.observed) for aim in ends.aims)])
    return [whole[first:last, first:last] for first, last in itertools.pairwise(bounds)]


def _heights(path: Gaussians, curvatures: Floats, fit: Linearisation) -> Floats:
    """The mean of S rises at the rate of the running cost."""
    slope_moments = path.slopes[:, :, None] * path.slopes[:, None] + curvatures @ path.covariances @ curvatures
    rates = np.einsum("tij,tij->t", fit.authorities, slope_moments) / 2 + fit.costs.mean(1)
    spent = np.r_[0, np.cumsum(np.diff(path.times) * middles(rates))]
    heights: Floats = spent + _quadratic_means(curvatures, path)
    return heights


def _quadratic_means(curvatures: Floats, path: Gaussians) -> Floats:
    """Of ½ dᵀ curvature d, under each Gaussian."""
    return np.einsum("tij,tij->t", curvatures, path.covariances) / 2


def _each(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("kij,kj->ki", matrices, vectors)
