"""The linear system that best fits the problem along a path of Gaussians."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from fem_memhorn.geometry import Space, arrivals, at_times, dual_lengths, from_within, middles, normal_points
from fem_memhorn.model import Coefficient, Problem
from fem_memhorn.routes.gaussian.crowd import Crowding, crowding
from fem_memhorn.routes.gaussian.linear import LinearSystem
from fem_memhorn.routes.search.tubes import Tube
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.survey import where_defined

POINTS = 128
DECAY = 0.2
WIDEST = 1e9  # times the start's width, and its reciprocal: past these a Gaussian has overflowed or collapsed
THINNEST = 1e-10  # an eigenvalue of a correlation matrix that round-off leaves positive


@dataclass
class Gaussians:
    """At each time the mean, the covariance, and the mean of ∇S."""

    times: Floats
    means: Floats
    covariances: Floats
    slopes: Floats

    def arrivals(self, problem: Problem) -> list[int]:
        return arrivals(self.times, problem.condition_times)

    def distances(self, tube: Tube) -> Floats:
        """Of a route from the means, in standard deviations."""
        offsets = at_times(tube.times, tube.means, self.times) - self.means
        return np.linalg.norm(np.linalg.solve(np.linalg.cholesky(self.covariances), offsets[..., None]), axis=(1, 2))

    def conditioned(self, start: Floats) -> "Gaussians":
        """With covariances that can be factorised, where the flow all but collapses them or blows them up."""
        variances = start.diagonal()
        covariances = np.nan_to_num(self.covariances, posinf=0, neginf=0)
        scales = np.sqrt(covariances.diagonal(0, 1, 2).clip(variances / WIDEST**2, variances * WIDEST**2))
        outer = scales[:, :, None] * scales[:, None]
        sizes, directions = np.linalg.eigh(covariances / outer)
        is_sound = ((sizes > THINNEST) & (sizes < 2 * len(start))).all(1)[:, None, None]
        mended = outer * (directions * sizes.clip(THINNEST, len(start))[:, None] @ directions.mT)
        return Gaussians(self.times, self.means, np.where(is_sound, covariances, mended), self.slopes)


class Linearisation:
    """Regression under each Gaussian, which unlike a derivative also sees jumps."""

    def __init__(self, problem: Problem, space: Space, path: Gaussians) -> None:
        self._problem, self._path = problem, path
        self._unit = normal_points(POINTS, path.means.shape[1])
        factors = np.linalg.cholesky(path.covariances)
        self._whiten = np.linalg.inv(factors)
        self.points = space.fold(path.means[:, None] + self._unit @ factors.mT)
        self._homes = np.broadcast_to(space.fold(path.means)[:, None], self.points.shape)
        self.inputs = self._along(problem.input)
        self.gains = np.linalg.inv(problem.control_weight(self.inputs.shape[-1])) @ self.inputs.mT
        sigma = self._along(problem.noise)
        self.diffusions = sigma @ sigma.mT
        wish = np.einsum("tij,tj->ti", self.gains.mean(1), path.slopes)
        self.controls = wish if problem.input_limits is None else wish.clip(*problem.input_limits.T)
        # A saturated input answers ∇S only by the share of the wish that it grants.
        granted = np.divide(self.controls, wish, out=np.ones(wish.shape), where=wish != 0).clip(1e-9, 1)
        self.authorities = ((self.inputs * granted[:, None, None]) @ self.gains).mean(1)
        velocities = self._along(problem.drift) + (self.inputs @ self.controls[:, None, :, None])[..., 0]
        velocities = np.broadcast_to(velocities, self.points.shape)
        self.crowd: Crowding | None = None
        if problem.crowd is not None:
            self.crowd = crowding(problem.crowd, from_within(path.times), path.means, factors, self._unit, space.fold)
            velocities = velocities + self.crowd.drifts
        self.jacobians = velocities.mT @ self._unit @ self._whiten / len(self._unit)
        linear = velocities.mean(1, keepdims=True) + self._unit @ (self.jacobians @ factors).mT
        is_linear = (abs(velocities - linear) <= 1e-9 * abs(velocities).max((0, 1))).all()
        self.is_exact = bool(is_linear) and self.inputs.shape[1] == self.diffusions.shape[1] == 1
        self._open_loop = velocities.mean(1) - np.einsum("tij,tj->ti", self.authorities, path.slopes)
        self.costs = np.broadcast_to(self._along(problem.state_cost), self.points.shape[:2])

    @property
    def drift_rate(self) -> float:
        """The drift's own rate. Decay counts for little, since the implicit steps take it in their stride."""
        rates = np.linalg.eigvals(self.jacobians)
        return float(np.maximum(np.hypot(rates.imag, np.maximum(rates.real, 0)), DECAY * abs(rates)).max(1).mean())

    def system(self, of_the_mean: bool = False) -> LinearSystem:
        """Simpson's rule over each step, with the coefficients of its middle. A crowd's costs are left out."""
        path, n = self._path, self._path.means.shape[1]
        steps = np.diff(path.times)[:, None, None]
        jacobians = self.jacobians + self.crowd.following if self.crowd and of_the_mean else self.jacobians
        half = expm(middles(jacobians) * steps / 2)
        flows, authority = half @ half, middles(self.authorities)
        gramians = steps / 6 * (authority + 4 * half @ authority @ half.mT + flows @ authority @ flows.mT)
        lag = middles(self._open_loop) - np.diff(path.means, axis=0) / steps[:, 0]
        defects = np.einsum("tij,tj->ti", steps / 6 * (np.eye(n) + 4 * half + flows), lag)
        durations = dual_lengths(path.times)[:, None]
        slopes, curvatures = self.convex_fit(self.costs, slice(None))
        noises = durations[..., None] * self.diffusions.mean(1)
        return LinearSystem(flows, defects, gramians, noises, durations * slopes, durations[..., None] * curvatures)

    def convex_fit(self, values: Floats, times: slice | list[int], concave: float = 0.0) -> tuple[Floats, Floats]:
        """The slope and the curvature of a cost at those times. A concave part could make the problem unbounded.

        So only the share `concave` of it is kept.
        """
        unit, whiten = self._unit, self._whiten[times]
        n = unit.shape[1]
        features = np.c_[np.ones(len(unit)), unit, (unit[:, :, None] * unit[:, None]).reshape(len(unit), -1) / 2]
        fit = values @ np.linalg.pinv(features).T
        sizes, directions = np.linalg.eigh(fit[:, 1 + n :].reshape(-1, n, n))
        up, down = (whiten.mT @ directions * np.sqrt(np.maximum(part, 0))[:, None] for part in (sizes, -sizes))
        return np.einsum("ti,tij->tj", fit[:, 1 : 1 + n], whiten), up @ up.mT - concave * down @ down.mT

    def systems(self, concave: float) -> tuple[LinearSystem, LinearSystem]:
        """Those of the mean and of the spread. A crowd moves with its mean, which so feels none of its curvature."""
        if self.crowd is None:
            return (same := self.system()), same
        mean, spread, durations = self.system(of_the_mean=True), self.system(), dual_lengths(self._path.times)[:, None]
        slopes, curvatures = self.convex_fit(self.crowd.costs, slice(None), concave)
        mean.cost_slopes += durations * slopes
        spread.cost_curvatures += durations[..., None] * curvatures
        return mean, spread

    def condition_fits(self) -> tuple[Floats, Floats]:
        """The slope and the curvature of each condition's cost."""
        conditions = self._problem.conditions
        values, stops = np.zeros((len(conditions), len(self._unit))), self._path.arrivals(self._problem)
        for row, condition, j in zip(values, conditions, stops, strict=True):
            if condition.cost is not None:
                row += where_defined(condition.cost, condition.time, self.points[j], self._homes[j])
        return self.convex_fit(values, stops)

    def _along(self, part: Coefficient) -> Floats:
        """At each time and point. The points' axis has length 1 if no state appears."""
        times, points = from_within(self._path.times), self.points
        if "t" in part.symbols:
            found = (_read(part, *place) for place in zip(times, points, self._homes, strict=True))
            return np.array(np.broadcast_arrays(*found))
        values = _read(part, times[0], *(x.reshape(-1, points.shape[2]) for x in (points, self._homes)))
        if len(values) == 1:
            return np.broadcast_to(values, (len(times), *values.shape))
        return values.reshape(*points.shape[:2], *values.shape[1:])


def _read(part: Coefficient, t: float, x: Floats, homes: Floats) -> Floats:
    check_deadline()
    return where_defined(part, t, x, homes)
