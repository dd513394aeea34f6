"""The start and the targets as Gaussians, and the straight path between them."""

from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.geometry import Space, at_times
from fem_memhorn.model import Condition, Problem
from fem_memhorn.routes.gaussian.linearisation import Linearisation
from fem_memhorn.routes.gaussian.path import Gaussians
from fem_memhorn.routes.search.flow import FEWEST_STEPS
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Instants, Quadrature, with_instants

STEPS_PER_CHANGE = 4  # for each radian of the drift, and each factor of e in the time from an end
MOST_TIMES = 600


@dataclass(frozen=True)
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
        precision = np.linalg.inv(self.covariance)
        miss = mean[self.observed] - self.mean
        ratio = precision @ covariance[np.ix_(self.observed, self.observed)]
        return float(miss @ precision @ miss + np.trace(ratio) - len(miss) - np.linalg.slogdet(ratio)[1]) / 2


@dataclass(frozen=True)
class GaussianEnds:
    """The problem with its densities replaced by Gaussians. `mean` and `covariance` are the start's."""

    problem: Problem
    space: Space
    mean: Floats
    covariance: Floats
    aims: list[Aim]

    @classmethod
    def of(
        cls, problem: Problem, space: Space, initial: Quadrature, targets: list[Quadrature | None]
    ) -> "GaussianEnds":
        """Along a periodic state, each target lies the short way round from the one before."""
        place = initial.mean.copy()
        aims = []
        for condition, target in zip(problem.conditions, targets, strict=True):
            observed = sorted(condition.observed)
            if target is not None:
                place[observed] += space.of(observed).offsets(target.mean, place[observed])
            aims.append(Aim(condition, observed, place[observed], target.covariance if target else np.zeros((0, 0))))
        return cls(problem, space, initial.mean, initial.covariance, aims)

    def passing_near(self, path: Gaussians) -> "GaussianEnds":
        """With each target as many turns away along each periodic state as that path is."""
        aims = []
        for aim, j in zip(self.aims, path.arrivals(self.problem), strict=True):
            passed = path.means[j, aim.observed]
            aims.append(replace(aim, mean=passed + self.space.of(aim.observed).offsets(aim.mean, passed)))
        return replace(self, aims=aims)

    def with_covariances(self, start: Floats, targets: list[Floats]) -> "GaussianEnds":
        aims = [replace(aim, covariance=covariance) for aim, covariance in zip(self.aims, targets, strict=True)]
        return replace(self, covariance=start, aims=aims)

    def divergence(self, path: Gaussians) -> float:
        """Of a path from the targets. Only the hard ones count, if there are any."""
        return sum(
            aim.divergence(path.means[j], path.covariances[j])
            for aim, j in zip(self.aims, path.arrivals(self.problem), strict=True)
            if aim.condition.is_hard or self.problem.soft_penalty
        )

    def straight_path(self, times: Floats) -> Gaussians:
        """From each density to the next. A state that one leaves free heads for the next that names it."""
        aims = [aim for aim in self.aims if aim.observed]
        knots = np.array([times[0], *(aim.condition.time for aim in aims)])
        means = np.full((len(knots), len(self.mean)), np.nan)
        variances = means.copy()
        means[0] = self.mean
        variances[0] = self.covariance.diagonal()
        for k, aim in enumerate(aims, 1):
            means[k, aim.observed] = aim.mean
            variances[k, aim.observed] = aim.covariance.diagonal()
        for column in (*means.T, *variances.T):
            is_named = np.isfinite(column)
            column[:] = np.interp(knots, knots[is_named], column[is_named])
        covariances = np.array([self.covariance, *map(np.diag, variances[1:])])
        for k, aim in enumerate(aims, 1):
            covariances[k][np.ix_(aim.observed, aim.observed)] = aim.covariance

        # The last density is kept until a knot beyond the horizon.
        knots = np.append(knots, 2 * times[-1] - times[0])
        rows = [*range(len(means)), -1]
        path = at_times(knots, means[rows], times)
        return Gaussians(times, path, at_times(knots, covariances[rows], times), np.zeros(path.shape))

    def graded_times(self, instants: Instants) -> Floats:
        """They resolve a narrow start, a narrow target, the drift's own motion and the instants."""
        t0, t1 = self.problem.horizon
        duration = t1 - t0
        rough = self.straight_path(np.linspace(t0, t1, 9))
        fit = Linearisation(self.problem, self.space, rough)
        least_rate = FEWEST_STEPS / duration  # steps shorten toward each end at least within the last even step
        start_scale = 1 / (_changing_rate(fit, rough, 0) + least_rate)
        end_scale = 1 / (_changing_rate(fit, rough, -1) + least_rate)
        turns = abs(np.linalg.eigvals(fit.jacobians)).max(1).mean() * duration

        # Count the steps up to each of many shares of the horizon, which crowd toward both its ends.
        shares = 1 / (1 + np.exp(np.linspace(25, -25, 4001)))
        shares[[0, -1]] = [0, 1]
        since_start = duration * shares + start_scale
        until_end = duration * (1 - shares) + end_scale
        taken = (FEWEST_STEPS + STEPS_PER_CHANGE * turns) * shares + STEPS_PER_CHANGE * np.log(since_start / until_end)

        evenly = np.linspace(taken[0], taken[-1], min(round(np.ptp(taken)), MOST_TIMES))
        times = t0 + duration * np.interp(evenly, taken, shares)
        times[-1] = t1  # which t0 + (t1 − t0) can miss by round-off
        return with_instants(times, instants)


def _changing_rate(fit: Linearisation, path: Gaussians, j: int) -> float:
    """At which noise and drift change the shape of the Gaussian at time j."""
    factor = np.linalg.cholesky(path.covariances[j])
    whiten = np.linalg.inv(factor)
    spreading = np.trace(whiten @ fit.diffusions[j].mean(0) @ whiten.T)
    return float(spreading + np.linalg.norm(whiten @ fit.jacobians[j] @ factor))
