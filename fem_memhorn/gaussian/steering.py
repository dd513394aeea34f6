"""The first guess: the problem solved among Gaussians, by linearising along the path again and again."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.gaussian.linear import LinearSystem, matching_curvature, riccati
from fem_memhorn.gaussian.linearisation import Gaussians, Linearisation
from fem_memhorn.geometry import Quadratic, Space, break_steps, middles
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Instants, Quadrature, with_instants

MOST_ROUNDS = 25
SETTLED = 0.03  # of a standard deviation
MOST_TIMES = 600


@dataclass
class Steered:
    """S = height + slope·d − ½ dᵀ curvature d about each mean. `multiplier` is the target's part of S(t1)."""

    path: Gaussians
    heights: Floats
    curvatures: Floats
    multiplier: Quadratic
    gramian: Floats  # of the closed loop: how far the last state moves for a slope added to S(t1)
    divergence: float  # from the Gaussian with the target's moments
    change: float = math.inf  # in the last round, in standard deviations
    is_held: bool = False  # on a route, since the rounds did not settle

    @property
    def cost(self) -> float:
        spreads = np.einsum("tij,tij->t", self.curvatures[[0, -1]], self.path.covariances[[0, -1]]) / 2
        return float(self.heights[-1] - spreads[1] - self.heights[0] + spreads[0])


class Steering:
    def __init__(self, problem: Problem, space: Space, initial: Quadrature, target: Quadrature | None) -> None:
        self._problem, self._space, self._observed = problem, space, sorted(problem.observed)
        self._block = np.ix_(self._observed, self._observed)
        self._first = initial.mean, initial.covariance
        self._last = initial.mean, initial.covariance
        if target is not None:
            last_mean, last_covariance = initial.mean, np.diag(initial.covariance.diagonal())
            last_mean[self._observed], last_covariance[self._block] = target.mean, target.covariance
            self._last = initial.mean + space.offsets(last_mean, initial.mean), last_covariance

    def ending_near(self, end: Floats) -> "Steering":
        """The same problem, with the target as many turns away along each periodic state as that end is."""
        other = copy.copy(self)
        other._last = end + self._space.offsets(self._last[0], end), self._last[1]
        return other

    def between(self, first: Floats, last: Floats) -> "Steering":
        """For held paths: between Gaussians with these covariances, the last of them in the target's states."""
        other, whole = copy.copy(self), self._last[1].copy()
        whole[self._block] = last
        other._first, other._last = (self._first[0], first), (self._last[0], whole)
        return other

    def straight_path(self, features: Instants) -> Gaussians:
        """On times that resolve a narrow start, a narrow target, the drift's own motion and the features in time."""
        t0, t1 = self._problem.horizon
        rough = self.between_ends(np.linspace(t0, t1, 9))
        fit = Linearisation(self._problem, self._space, rough)
        instants = []
        for k in (0, -1):
            factor = np.linalg.cholesky(rough.covariances[k])
            whiten = np.linalg.inv(factor)
            spreading = np.trace(whiten @ fit.diffusions[k].mean(0) @ whiten.T)
            instants.append(1 / (spreading + np.linalg.norm(whiten @ fit.jacobians[k] @ factor) + 30 / (t1 - t0)))
        shares = 1 / (1 + np.exp(np.linspace(25, -25, 4001)))
        shares[[0, -1]] = 0, 1
        early, late = (t1 - t0) * shares + instants[0], (t1 - t0) * (1 - shares) + instants[1]
        turns = abs(np.linalg.eigvals(fit.jacobians)).max(1).mean() * (t1 - t0)
        count = (24 + 4 * turns) * shares + 4 * np.log(early / late)
        even = np.linspace(count[0], count[-1], min(round(np.ptp(count)), MOST_TIMES))
        return self.between_ends(with_instants(t0 + (t1 - t0) * np.interp(even, count, shares), features))

    @np.errstate(all="ignore")
    def solve(
        self, path: Gaussians, lam: float, penalty: float, is_held: bool = False, rounds: int = MOST_ROUNDS
    ) -> Steered:
        """The most settled of some rounds, each of which moves the path part of the way.

        If the path `is_held`, only its covariances move. If no round can be worked out, it is given back as it is.
        """
        best, first, last_change, share = None, path, math.inf, 1.0
        for _ in range(rounds):
            try:
                found = self._solve_linearised(path, lam, penalty, is_held)
            except (np.linalg.LinAlgError, InputError):  # the rounds have run off to where nothing is finite
                break
            new = found.path
            if not all(np.isfinite(part).all() for part in (new.means, new.slopes, found.curvatures, found.heights)):
                break
            deviations = np.sqrt(new.covariances.diagonal(0, 1, 2))
            widening = np.log(deviations**2 / path.covariances.diagonal(0, 1, 2)) / 2
            found.change = max(abs((new.means - path.means) / deviations).max(), abs(widening).max())
            change, saturating = found.change, self._saturation_change(path, new)
            found.change = max(change, saturating)
            if best is None or found.change < best.change:
                best = found
            if not found.change > SETTLED:
                break
            is_swinging = change > 0.9 * last_change and not self._is_saturating(path, new)
            share = max(share / 2, 0.1) if is_swinging else min(1.3 * share, 1)
            last_change = change
            parts = zip(vars(path).values(), vars(new).values(), strict=True)
            path = Gaussians(*(old + share * (value - old) for old, value in parts))
        return best or self._unsteered(first)

    def _unsteered(self, path: Gaussians) -> Steered:
        zeros, observed = np.zeros(path.covariances.shape), len(self._observed)
        multiplier = Quadratic(0.0, np.zeros(observed), np.zeros((observed, observed)))
        flat = Gaussians(path.times, path.means, path.covariances, 0 * path.slopes)
        return Steered(flat, np.zeros(len(zeros)), zeros, multiplier, zeros[0], self._divergence(path))

    def _is_saturating(self, old: Gaussians, new: Gaussians) -> bool:
        """While ∇S only grows, the path is still being drawn back within the limits."""
        return self._problem.input_limits is not None and bool(abs(new.slopes).sum() > 1.05 * abs(old.slopes).sum())

    def _saturation_change(self, old: Gaussians, new: Gaussians) -> float:
        """Under input limits the means can stand still while ∇S has yet to settle."""
        if self._problem.input_limits is None:
            return 0.0
        sizes = abs(new.slopes).max(0) + 1e-300
        return 20 * float((abs(new.slopes - old.slopes) / sizes).mean(0).max())

    def _solve_linearised(self, path: Gaussians, lam: float, penalty: float, is_held: bool) -> Steered:
        """Mean and covariance are separate problems, with the divergence of each as its terminal cost."""
        fit = Linearisation(self._problem, self._space, path)
        system, observed, block = fit.system(), self._observed, self._block
        cost_slope, cost_curvature = fit.terminal_fit()
        precision = np.zeros(cost_curvature.shape)
        precision[block] = np.linalg.inv(self._last[1][block])
        multiplier_curvature = np.zeros(precision.shape)
        if observed:
            multiplier_curvature[block] = self._match(system, cost_curvature, precision, min(lam, penalty / 2), penalty)
        spread = riccati(system, cost_curvature + multiplier_curvature, 0 * cost_slope)
        covariances = spread.covariances(self._first[1], system.noises)
        pull = penalty * precision @ (self._last[0] - path.means[-1])
        centre = riccati(system, cost_curvature + penalty * precision, pull - cost_slope)
        moves = centre.means(self._first[0] - path.means[0])
        # The sweeps hold S just before each time's cost, and all but the first have paid too much of it.
        unpaid = np.r_[0, np.full(len(moves) - 2, 0.5), 1][:, None]
        unpaid[break_steps(path.times)], unpaid[break_steps(path.times) + 1] = 1, 0
        slopes = centre.slopes - np.einsum("tij,tj->ti", centre.curvatures, moves)
        slopes += unpaid * (system.cost_slopes + np.einsum("tij,tj->ti", system.cost_curvatures, moves))
        curvatures = spread.curvatures - unpaid[..., None] * system.cost_curvatures
        multiplier_slope = pull - penalty * precision @ moves[-1]
        if is_held:
            moves, slopes, multiplier_slope = 0 * moves, path.slopes, path.slopes[-1] + cost_slope
        new = Gaussians(path.times, path.means + moves, covariances, slopes).conditioned(self._first[1])
        multiplier = Quadratic(0.0, multiplier_slope[observed], multiplier_curvature[block])
        heights = _heights(new, curvatures, fit)
        return Steered(new, heights, curvatures, multiplier, spread.transitions()[1][0], self._divergence(new))

    def _match(self, system: LinearSystem, given: Floats, precision: Floats, base: float, penalty: float) -> Floats:
        flows, gramians = riccati(system, given + base * precision, np.zeros(len(given))).transitions()
        whiten = np.linalg.inv(np.linalg.cholesky(self._last[1][self._block]))
        observed = whiten @ np.eye(len(given))[self._observed]
        sources = system.noises.copy()
        sources[0] += self._first[1]
        spreads = observed @ flows @ sources @ flows.mT @ observed.T
        return whiten.T @ matching_curvature(observed @ gramians @ observed.T, spreads, base, penalty) @ whiten

    def _divergence(self, path: Gaussians) -> float:
        precision = np.linalg.inv(self._last[1][self._block])
        miss, ratio = (path.means[-1] - self._last[0])[self._observed], precision @ path.covariances[-1][self._block]
        return float(miss @ precision @ miss + np.trace(ratio) - len(miss) - np.linalg.slogdet(ratio)[1]) / 2

    def between_ends(self, times: Floats) -> Gaussians:
        shares = ((times - times[0]) / np.ptp(times))[:, None]
        means = (1 - shares) * self._first[0] + shares * self._last[0]
        covariances = (1 - shares[..., None]) * self._first[1] + shares[..., None] * self._last[1]
        return Gaussians(times, means, covariances, np.zeros(means.shape))


def _heights(path: Gaussians, curvatures: Floats, fit: Linearisation) -> Floats:
    """The mean of S rises at the rate of the running cost."""
    slopes = path.slopes[:, :, None] * path.slopes[:, None] + curvatures @ path.covariances @ curvatures
    rates = np.einsum("tij,tij->t", fit.authorities, slopes) / 2 + fit.costs.mean(1)
    spent = np.r_[0, np.cumsum(np.diff(path.times) * middles(rates))]
    heights: Floats = spent + np.einsum("tij,tij->t", curvatures, path.covariances) / 2
    return heights
