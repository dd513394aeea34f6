"""The linear system that best fits the problem along a path of Gaussians, by regression under each."""

import numpy as np
from scipy.linalg import expm

from fem_memhorn.geometry import Space, dual_lengths, from_within, middles
from fem_memhorn.model import Coefficient, Problem
from fem_memhorn.routes.gaussian.crowd import Crowding, crowding
from fem_memhorn.routes.gaussian.path import Gaussians
from fem_memhorn.routes.linear.riccati import LinearSystem, inputs_for
from fem_memhorn.routes.linear.stencils import regression
from fem_memhorn.routes.search.flow import turning_rates
from fem_memhorn.runtime.arrays import ROUND_OFF, Floats
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.survey import where_defined

DECAY = 0.2  # what a rate of decay counts for, since implicit steps take it in their stride


class Linearisation:
    """Arrays have the times on their first axis, and any `points` on their second, or one if no state appears."""

    def __init__(self, problem: Problem, space: Space, path: Gaussians) -> None:
        self._problem = problem
        self._path = path
        self._stencil = regression(path.means.shape[1])
        unit = self._stencil.points
        factors = np.linalg.cholesky(path.covariances)
        self._whiten = np.linalg.inv(factors)
        self.points = space.fold(path.means[:, None] + unit @ factors.mT)
        self._centres = np.broadcast_to(space.fold(path.means)[:, None], self.points.shape)

        self.inputs = self._along(problem.input)  # g
        self.gains = np.linalg.inv(problem.control_weight(self.inputs.shape[-1])) @ self.inputs.mT  # R⁻¹gᵀ
        controls, self.authorities = self._mean_response()
        sigma = self._along(problem.noise)
        self.diffusions = sigma @ sigma.mT

        velocities = self._along(problem.drift) + (self.inputs @ controls[:, None, :, None])[..., 0]
        velocities = np.broadcast_to(velocities, self.points.shape)
        self.crowd: Crowding | None = None
        if problem.crowd is not None:
            self.crowd = crowding(problem.crowd, from_within(path.times), path.means, factors, unit, space.fold)
            velocities = velocities + self.crowd.drifts
        unit_jacobians = self._stencil.slopes(velocities.mT)
        self.jacobians = unit_jacobians @ self._whiten
        self._uncontrolled = velocities.mean(1) - np.einsum("tij,tj->ti", self.authorities, path.slopes)

        fitted = velocities.mean(1, keepdims=True) + unit @ unit_jacobians.mT
        is_linear = (abs(velocities - fitted) <= ROUND_OFF * abs(velocities).max((0, 1))).all()
        self.is_exact = bool(is_linear) and self.inputs.shape[1] == self.diffusions.shape[1] == 1
        self.costs = np.broadcast_to(self._along(problem.state_cost), self.points.shape[:2])

    @property
    def drift_rate(self) -> float:
        """Of the drift's fastest mode, on average."""
        eigenvalues = np.linalg.eigvals(self.jacobians)
        return float(np.maximum(turning_rates(eigenvalues), DECAY * abs(eigenvalues)).max(1).mean())

    @property
    def noises(self) -> Floats:
        """The covariance that is added at each time, with the trapezoidal rule's weights."""
        return dual_lengths(self._path.times)[:, None, None] * self.diffusions.mean(1)

    def system(self) -> LinearSystem:
        """Of one particle, without a crowd's costs or the conditions'."""
        return self._system(self.jacobians)

    def systems(self, concave_share: float) -> tuple[LinearSystem, LinearSystem]:
        """Those of the mean and of the spread. A crowd moves with its mean, which so feels none of its curvature."""
        alone = self.system()
        if self.crowd is None:
            return alone, alone
        slopes, curvatures = self._running_cost_fit(self.crowd.costs, concave_share)
        of_mean = self._system(self.jacobians + self.crowd.following).charged(slice(None), slopes, 0.0)
        of_spread = alone.charged(slice(None), 0.0, curvatures)
        return of_mean, of_spread

    def condition_fits(self) -> tuple[Floats, Floats]:
        """The slope and the curvature of each condition's cost."""
        stops = self._path.arrivals(self._problem)
        values = np.zeros((len(stops), self.points.shape[1]))
        for row, condition, j in zip(values, self._problem.conditions, stops, strict=True):
            if condition.cost is not None:
                row += _read(condition.cost, condition.time, self.points[j], self._centres[j])
        return self._cost_fit(values, self._whiten[stops])

    def _mean_response(self) -> tuple[Floats, Floats]:
        """The input at the mean of ∇S, and the matrix g R⁻¹gᵀ by which the velocity answers ∇S."""
        limits = self._problem.input_limits
        unlimited = np.einsum("tij,tj->ti", self.gains.mean(1), self._path.slopes)
        controls = unlimited if limits is None else unlimited.clip(*limits.T)
        # A saturated input answers only by the share of the unlimited one that it grants.
        granted = np.divide(controls, unlimited, out=np.ones(controls.shape), where=unlimited != 0).clip(1e-9, 1)
        return controls, ((self.inputs * granted[:, None, None]) @ self.gains).mean(1)

    def _system(self, jacobians: Floats) -> LinearSystem:
        """Simpson's rule over each step, with the coefficients of its middle."""
        path = self._path
        steps = np.diff(path.times)[:, None, None]
        half = expm(middles(jacobians) * steps / 2)
        whole = half @ half
        authority = middles(self.authorities)
        gramians = steps / 6 * (authority + 4 * half @ authority @ half.mT + whole @ authority @ whole.mT)
        lag = middles(self._uncontrolled) - np.diff(path.means, axis=0) / steps[:, 0]
        defects = np.einsum("tij,tj->ti", steps / 6 * (np.eye(lag.shape[1]) + 4 * half + whole), lag)
        slopes, curvatures = self._running_cost_fit(self.costs)
        # An input that varies within a step reaches all that its Gramian does, so it has as many parts as the state.
        return LinearSystem(
            transitions=whole,
            inputs=inputs_for(gramians),
            defects=defects,
            input_slopes=np.zeros(defects.shape),
            input_weights=np.ones(len(steps)),
            cost_slopes=slopes,
            cost_curvatures=curvatures,
        )

    def _running_cost_fit(self, values: Floats, concave_share: float = 0.0) -> tuple[Floats, Floats]:
        slopes, curvatures = self._cost_fit(values, self._whiten, concave_share)
        durations = dual_lengths(self._path.times)
        return durations[:, None] * slopes, durations[:, None, None] * curvatures

    def _cost_fit(self, values: Floats, whiten: Floats, concave_share: float = 0.0) -> tuple[Floats, Floats]:
        slopes = np.einsum("ti,tij->tj", self._stencil.slopes(values), whiten)
        return slopes, whiten.mT @ self._stencil.curvatures(values, concave_share) @ whiten

    def _along(self, part: Coefficient) -> Floats:
        times = from_within(self._path.times)
        if "t" in part.symbols:
            rows = [_read(part, *place) for place in zip(times, self.points, self._centres, strict=True)]
            return np.array(np.broadcast_arrays(*rows))
        n = self.points.shape[2]
        values = _read(part, times[0], self.points.reshape(-1, n), self._centres.reshape(-1, n))
        if len(values) == 1:
            return np.broadcast_to(values, (len(times), *values.shape))
        return values.reshape(*self.points.shape[:2], *values.shape[1:])


def _read(part: Coefficient, t: float, x: Floats, centres: Floats) -> Floats:
    check_deadline()
    return where_defined(part, t, x, centres)
