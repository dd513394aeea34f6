"""The first guess: the problem solved among Gaussians, by linearising along the path again and again."""

import copy
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Quadratic, Space, at_times, break_steps, middles
from fem_memhorn.model import Condition, Problem
from fem_memhorn.routes.gaussian.linear import LinearSystem, matching_curvature, riccati
from fem_memhorn.routes.gaussian.linearisation import Gaussians, Linearisation
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Instants, Quadrature, with_instants

MOST_ROUNDS = 25
SETTLED = 0.03  # of a standard deviation
CONCAVE_SHARES = (1, 0.8, 0.6, 0.4, 0.2, 0)  # of a crowd's push apart, tried until the spread stays bounded
CROWD_BASE = 100  # λ: the first curvature at each target, which holds that spread in
MOST_TIMES = 600


@dataclass
class Steered:
    """S = height + slope·d − ½ dᵀ curvature d about each mean. Lists have an entry for each condition."""

    path: Gaussians
    heights: Floats
    curvatures: Floats
    multipliers: list[Quadratic]
    gramians: list[Floats]  # of the closed loop: how far the observed states move for a slope added to the multiplier
    divergence: float  # from the Gaussians with the targets' moments; only the hard ones count, if there are any
    change: float = math.inf  # in the last round, in standard deviations
    is_held: bool = False  # on a route, since the rounds did not settle

    @property
    def cost(self) -> float:
        spreads = np.einsum("tij,tij->t", self.curvatures[[0, -1]], self.path.covariances[[0, -1]]) / 2
        return float(self.heights[-1] - spreads[1] - self.heights[0] + spreads[0])


@dataclass
class Aim:
    """A condition's target, as a Gaussian in its `observed` states, which may be none."""

    condition: Condition
    observed: list[int]
    mean: Floats
    covariance: Floats

    def whitening(self, states: int) -> Floats:
        """From a deviation of all the states to standard deviations of these."""
        return np.linalg.solve(np.linalg.cholesky(self.covariance), np.eye(states)[self.observed])

    def divergence(self, mean: Floats, covariance: Floats) -> float:
        """Of a Gaussian in all the states."""
        precision, miss = np.linalg.inv(self.covariance), mean[self.observed] - self.mean
        ratio = precision @ covariance[np.ix_(self.observed, self.observed)]
        return float(miss @ precision @ miss + np.trace(ratio) - len(miss) - np.linalg.slogdet(ratio)[1]) / 2


class Steering:
    def __init__(self, problem: Problem, space: Space, initial: Quadrature, targets: list[Quadrature | None]) -> None:
        self._problem, self._space, self._first = problem, space, (initial.mean, initial.covariance)
        self._aims, place = [], initial.mean
        for condition, target in zip(problem.conditions, targets, strict=True):
            observed, covariance = sorted(condition.observed), np.zeros((0, 0))
            if target is not None:
                place[observed] += space.of(observed).offsets(target.mean, place[observed])
                covariance = target.covariance
            self._aims.append(Aim(condition, observed, place[observed], covariance))

    def passing_near(self, path: Gaussians) -> "Steering":
        """The same problem, with each target as many turns away along each periodic state as that path is."""
        other, means = copy.copy(self), path.means[path.arrivals(self._problem)]
        other._aims = [
            replace(aim, mean=mean[aim.observed] + self._space.of(aim.observed).offsets(aim.mean, mean[aim.observed]))
            for aim, mean in zip(self._aims, means, strict=True)
        ]
        return other

    def between(self, first: Floats, covariances: list[Floats]) -> "Steering":
        """For held paths: from a start, and through targets, with these covariances."""
        other = copy.copy(self)
        other._first = self._first[0], first
        other._aims = [replace(aim, covariance=own) for aim, own in zip(self._aims, covariances, strict=True)]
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
        times = t0 + (t1 - t0) * np.interp(even, count, shares)
        times[-1] = t1  # which t0 + (t1 − t0) can miss by round-off
        return self.between_ends(with_instants(times, features))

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
        zeros, gramians = np.zeros(path.covariances.shape), [0 * aim.covariance for aim in self._aims]
        multipliers = [Quadratic(0.0, 0 * aim.mean, 0 * aim.covariance) for aim in self._aims]
        flat = Gaussians(path.times, path.means, path.covariances, 0 * path.slopes)
        return Steered(flat, np.zeros(len(zeros)), zeros, multipliers, gramians, self._divergence(path))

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
        """Mean and covariance are separate problems, with the divergence of each as its cost at the conditions."""
        fit, aims, n = Linearisation(self._problem, self._space, path), self._aims, path.means.shape[1]
        stops, breaks = path.arrivals(self._problem), break_steps(path.times)
        cost_slopes, cost_curvatures = fit.condition_fits()
        penalties, whitenings = [aim.condition.penalty or penalty for aim in aims], [aim.whitening(n) for aim in aims]
        stiffness = np.array([own * whiten.T @ whiten for own, whiten in zip(penalties, whitenings, strict=True)])
        readings, base = list(zip(stops, whitenings, strict=True)), lam * (CROWD_BASE if fit.crowd else 1)
        for concave in CONCAVE_SHARES:
            running, spreading = fit.systems(concave)
            system = spreading.charged(stops, cost_slopes, cost_curvatures)
            if (
                matching := self._match(system, readings, base, np.array(penalties), bool(fit.crowd and concave))
            ) is not None:
                break
        assert matching is not None
        spread = riccati(system.charged(stops, 0 * cost_slopes, matching))
        covariances = spread.covariances(self._first[1], system.noises, breaks)
        misses = np.zeros((len(aims), n))
        for miss, aim, j in zip(misses, aims, stops, strict=True):
            miss[aim.observed] = aim.mean - path.means[j, aim.observed]
        asked = cost_slopes - np.einsum("kij,kj->ki", stiffness, misses)
        centre = riccati(running.charged(stops, asked, cost_curvatures + stiffness))
        moves = centre.means(self._first[0] - path.means[0])
        # The sweeps hold S just before each time's running cost, and all but the first have paid too much of it.
        unpaid = np.r_[0, np.full(len(moves) - 2, 0.5), 1][:, None]
        unpaid[breaks], unpaid[breaks + 1] = 1, 0
        slopes = centre.slopes - np.einsum("tij,tj->ti", centre.curvatures, moves)
        slopes += unpaid * (running.cost_slopes + np.einsum("tij,tj->ti", running.cost_curvatures, moves))
        curvatures = spread.curvatures - unpaid[..., None] * spreading.cost_curvatures
        pulls = np.einsum("kij,kj->ki", stiffness, misses - moves[stops])
        if is_held:
            moves, slopes, after = 0 * moves, path.slopes, np.vstack([path.slopes[1:], np.zeros(n)])
            pulls = (slopes - after)[stops] + cost_slopes
        new = Gaussians(path.times, path.means + moves, covariances, slopes).conditioned(self._first[1])
        multipliers = [
            Quadratic(0.0, pull[aim.observed], curvature[np.ix_(aim.observed, aim.observed)])
            for aim, pull, curvature in zip(aims, pulls, matching, strict=True)
        ]
        rows = np.cumsum([0, *(len(aim.observed) for aim in aims)])
        whole = spread.transitions([(j, np.eye(n)[aim.observed]) for j, aim in zip(stops, aims, strict=True)])[1][0]
        gramians = [whole[first:last, first:last] for first, last in itertools.pairwise(rows)]
        return Steered(new, _heights(new, curvatures, fit), curvatures, multipliers, gramians, self._divergence(new))

    def _match(
        self, system: LinearSystem, readings: list[tuple[int, Floats]], base: float, penalties: Floats, is_concave: bool
    ) -> Floats | None:
        """Each multiplier's curvature, in all the states. None if concave costs make the problem unbounded."""
        stops, stacked = [j for j, _ in readings], np.vstack([whiten for _, whiten in readings])
        owners = np.arange(len(stops)).repeat([len(whiten) for _, whiten in readings])
        parts = (owners == np.arange(len(stops))[:, None])[:, :, None] * stacked
        bases = np.minimum(base, penalties / 2)
        sweep = riccati(system.charged(stops, np.zeros(stacked.shape[1]), bases[:, None, None] * parts.mT @ parts))
        if is_concave and not (np.linalg.eigvals(sweep.closed @ np.linalg.inv(system.flows)).real > 0).all():
            return None
        if not len(owners):
            return parts.mT @ parts
        (flows, gramians), sources = sweep.transitions(readings), system.noises.copy()
        sources[0] += self._first[1]
        found = matching_curvature(gramians, flows @ sources @ flows.mT, owners, bases[owners], penalties[owners])
        curvatures: Floats = parts.mT @ found @ parts
        return curvatures

    def _divergence(self, path: Gaussians) -> float:
        pairs, is_soft = zip(self._aims, path.arrivals(self._problem), strict=True), self._problem.soft_penalty
        return sum(
            aim.divergence(path.means[j], path.covariances[j]) for aim, j in pairs if is_soft or aim.condition.is_hard
        )

    def between_ends(self, times: Floats) -> Gaussians:
        """Straight from each density to the next. A state that one leaves free heads for the next that names it."""
        aims, (mean, covariance) = [aim for aim in self._aims if aim.observed], self._first
        knots = np.array([times[0], *(aim.condition.time for aim in aims)])
        means, variances = np.full((2, len(knots), len(mean)), np.nan)
        means[0], variances[0] = mean, covariance.diagonal()
        for k, aim in enumerate(aims, 1):
            means[k, aim.observed], variances[k, aim.observed] = aim.mean, aim.covariance.diagonal()
        for column in (*means.T, *variances.T):
            column[:] = np.interp(knots, knots[np.isfinite(column)], column[np.isfinite(column)])
        covariances = np.array([covariance, *map(np.diag, variances[1:]), covariance])
        for k, aim in enumerate(aims, 1):
            covariances[k][np.ix_(aim.observed, aim.observed)] = aim.covariance
        covariances[-1], knots = covariances[-2], np.append(knots, 2 * times[-1] - times[0])
        path = at_times(knots, np.vstack([means, means[-1]]), times)
        return Gaussians(times, path, at_times(knots, covariances, times), np.zeros(path.shape))


def _heights(path: Gaussians, curvatures: Floats, fit: Linearisation) -> Floats:
    """The mean of S rises at the rate of the running cost."""
    slopes = path.slopes[:, :, None] * path.slopes[:, None] + curvatures @ path.covariances @ curvatures
    rates = np.einsum("tij,tij->t", fit.authorities, slopes) / 2 + fit.costs.mean(1)
    spent = np.r_[0, np.cumsum(np.diff(path.times) * middles(rates))]
    heights: Floats = spent + np.einsum("tij,tij->t", curvatures, path.covariances) / 2
    return heights
