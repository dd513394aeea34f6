"""The problem without its noise, in steps, for many states at once.

Inputs are whitened, so that v costs ½ v·v. Periodic states are unrolled. Where the model overflows or means
nothing the results are NaN, and the search drops them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Space, arrivals
from fem_memhorn.model import Coefficient, Condition, Problem
from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline

FEWEST_STEPS = 24
MOST_STEPS = 160
STEPS_PER_TURN = 1.3  # for each radian or factor of e, which keeps Runge and Kutta's error near a thousandth
DERIVATIVE_STEP = math.sqrt(SINGLE_ROUND_OFF)  # of a width: it balances a difference's own error against round-off


def evaluate(part: Coefficient, space: Space, t: float, x: Floats, shape: tuple[int, ...] = ()) -> Floats:
    """At points of any leading shape. It only broadcasts to that shape if no state appears."""
    check_deadline()  # every loop that flies or prices a path comes through here
    try:
        values = part.unchecked(t, space.fold(x.reshape(-1, x.shape[-1])))
    except InputError:  # a function may raise where it means nothing
        return np.full(shape, np.nan)
    if len(values) == 1:
        return values[0]
    return values.reshape(*x.shape[:-1], *values.shape[1:])


def finite_or_zero(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0, neginf=0)


def turning_rates(eigenvalues: np.ndarray) -> Floats:
    """How fast each mode of a linear flow turns or grows. Mere decay does not count."""
    rates: Floats = np.hypot(eigenvalues.imag, np.maximum(eigenvalues.real, 0))
    return rates


@dataclass(frozen=True)
class Flow:
    problem: Problem
    space: Space
    widths: Floats  # of the density along each state, roughly
    times: Floats
    scale: Floats  # the matrix that turns v into u
    is_stiff: bool = True
    samples: int = 1  # of the state cost in each step; more where a step could leap over an obstacle

    @classmethod
    @np.errstate(all="ignore")
    def through(cls, problem: Problem, space: Space, widths: Floats, starts: Floats, ends: Floats) -> "Flow":
        """With steps that suit the drift where it takes the `starts`, and on the way from them to the `ends`."""
        t0, t1 = problem.horizon
        inputs = problem.input(t0, space.fold(starts[:1])).shape[2]
        rough = cls(problem, space, widths, np.linspace(t0, t1, FEWEST_STEPS + 1), problem.input_scale(inputs))
        turns, fastest = rough._usual_rates(starts, ends) * (t1 - t0)
        # Mere decay needs a stable method, and few more steps.
        resolved = max(turns, min(fastest, FEWEST_STEPS))
        steps = math.ceil(min(FEWEST_STEPS + STEPS_PER_TURN * resolved, MOST_STEPS))
        # If a usual mode changes by e within a step, a faster one would pass Runge and Kutta's limit of stability.
        return replace(rough, times=np.linspace(t0, t1, steps + 1), is_stiff=bool(fastest > steps))

    @property
    def steps(self) -> Floats:
        return np.diff(self.times)

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def limits(self) -> Floats:
        """The least and the most v."""
        return self.problem.limits(len(self.scale)).T / self.scale.diagonal()

    @property
    def stops(self) -> Ints:
        """Each condition's index among the times."""
        return np.array(arrivals(self.times, self.problem.condition_times))

    @property
    def has_state_cost(self) -> bool:
        """One that a route can change."""
        return bool(self.problem.state_cost.symbols - {"t"})

    def middle(self, k: int) -> float:
        return float(self.times[k] + self.times[k + 1]) / 2

    def noise(self, k: int, x: Floats) -> Floats:
        """σ in step k."""
        return evaluate(self.problem.noise, self.space, self.middle(k), x, (x.shape[-1], 1))

    def step(self, k: int, x: Floats, v: Floats) -> Floats:
        """Over step k, with v held."""
        return self._advance(self.middle(k), self.times[k + 1] - self.times[k], x, v)

    def path(self, x: Floats, v: Floats, first: int = 0) -> Floats:
        """From x, under inputs whose first axis runs over the steps from `first` on."""
        path = [x]
        for k, held in enumerate(v, first):
            path.append(self.step(k, path[-1], held))
        return np.array(path)

    def linearised(self, x: Floats, v: Floats, input_size: float) -> tuple[Floats, Floats]:
        """Along paths of the flow, the derivatives of the next state in the state, and in the input."""
        n = x.shape[-1]
        sizes = DERIVATIVE_STEP * np.r_[self.widths, np.full(v.shape[-1], input_size)]
        nudged = np.concatenate([x[:-1], v], axis=-1)[..., None, :] + np.diag(sizes)
        ends = self._all_steps(nudged[..., :n], nudged[..., n:])
        derivatives = finite_or_zero((ends - x[1:, ..., None, :]).mT / sizes)
        return derivatives[..., :n], derivatives[..., n:]

    def effort(self, v: Floats) -> Floats:
        """What inputs cost, given as (steps, routes, inputs)."""
        return np.einsum("k,kri,kri->r", self.steps, v, v) / 2

    def state_cost(self, x: Floats, first: int = 0) -> Floats:
        """q at points whose first axis runs over the steps from `first` on."""
        cost = self.problem.state_cost
        if "t" not in cost.symbols:
            return np.broadcast_to(evaluate(cost, self.space, self.times[0], x), x.shape[:-1])
        rows = [evaluate(cost, self.space, self.middle(k), row) for k, row in enumerate(x, first)]
        return np.array([np.broadcast_to(row, x.shape[1:-1]) for row in rows])

    def cost_at(self, condition: Condition, x: Floats) -> Floats:
        costs = np.zeros(x.shape[:-1])
        if condition.cost is not None:
            costs += evaluate(condition.cost, self.space, condition.time, x)
        return costs

    def terminal_cost(self, x: Floats) -> Floats:
        return self.cost_at(self.problem.conditions[-1], x)

    def sample_points(self, x: Floats) -> Floats:
        """Where each step of a path pays the state cost, on a new second axis."""
        shares = ((np.arange(self.samples) + 0.5) / self.samples).reshape(-1, *[1] * (x.ndim - 1))
        points: Floats = x[:-1, None] + shares * np.diff(x, axis=0)[:, None]
        return points

    def running_cost(self, x: Floats, v: Floats, first: int = 0) -> Floats:
        """Of paths whose first axis runs over the times from `first` on, with the waypoints' costs."""
        control_rates = np.einsum("...i,...i->...", v, v) / 2
        state_rates = self.state_cost(self.sample_points(x), first).mean(1)
        costs = np.tensordot(self.steps[first : first + len(v)], control_rates + state_rates, 1)
        for waypoint, k in zip(self.problem.waypoints, self.stops[:-1] - first, strict=True):
            if 0 < k <= len(v):
                costs += self.cost_at(waypoint, x[k])
        return costs

    def _usual_rates(self, starts: Floats, ends: Floats) -> Floats:
        """Of the mode that turns or grows fastest, and of the fastest of all, with no input."""
        no_input = np.zeros(len(self.scale))
        drifting = starts
        rates = []
        for k, share in enumerate(np.linspace(0, 1, len(self.steps))):
            on_the_way = (1 - share) * starts[0] + share * ends
            _, jacobians = self._velocity_and_jacobian(self.times[k], np.vstack([drifting, on_the_way]), no_input)
            eigenvalues = np.linalg.eigvals(finite_or_zero(jacobians))
            at_points = np.c_[turning_rates(eigenvalues).max(1), abs(eigenvalues).max(1)]
            rates.append([np.median(at_points[: len(starts)], axis=0), at_points[len(starts) :].max(0)])
            drifting = self.step(k, drifting, no_input)
        # The upper quartile over time, and not the most, since a runaway is never flown.
        usual: Floats = np.quantile(rates, 0.75, axis=0).max(0)
        return usual

    def _velocity(self, t: float, x: Floats, v: Floats) -> Floats:
        n = x.shape[-1]
        g = evaluate(self.problem.input, self.space, t, x, (n, len(self.scale)))
        u = v @ self.scale.T
        pushed = u @ g.T if g.ndim == 2 else np.einsum("...ij,...j->...i", g, u)
        return np.broadcast_to(evaluate(self.problem.drift, self.space, t, x, (n,)) + pushed, x.shape)

    def _velocity_and_jacobian(self, t: float, x: Floats, v: Floats) -> tuple[Floats, Floats]:
        sizes = DERIVATIVE_STEP * self.widths
        moves = np.vstack([np.zeros(len(sizes)), np.diag(sizes)])
        velocities = self._velocity(t, x[..., None, :] + moves, v[..., None, :])
        return velocities[..., 0, :], (velocities[..., 1:, :] - velocities[..., :1, :]).mT / sizes

    def _all_steps(self, x: Floats, v: Floats) -> Floats:
        """Each from states of its own, which are on the first axis."""
        if "t" in self.problem.drift.symbols | self.problem.input.symbols:
            return np.array([self.step(k, x[k], v[k]) for k in range(len(v))])
        return self._advance(self.times[0], self.steps.reshape(-1, *[1] * (x.ndim - 1)), x, v)

    def _advance(self, t: float, dt: float | Floats, x: Floats, v: Floats) -> Floats:
        depends_on_state = (self.problem.drift.symbols | self.problem.input.symbols) - {"t"}
        if not depends_on_state:
            velocity = self._velocity(t, x, v)
        elif self.is_stiff:
            velocity = self._implicit_velocity(t, dt, x, v)
        else:
            velocity = self._runge_kutta_velocity(t, dt, x, v)
        ends: Floats = x + dt * velocity
        return ends.clip(*self.space.limits) if self.space.walls.any() else ends

    def _implicit_velocity(self, t: float, dt: float | Floats, x: Floats, v: Floats) -> Floats:
        """The mean over a linearly implicit step, in a form that never has a singular matrix."""
        velocity, jacobian = self._velocity_and_jacobian(t, x, v)
        z = finite_or_zero(jacobian * np.asarray(dt)[..., None]).clip(-1e6, 1e6)
        identity = np.eye(x.shape[-1])
        return np.linalg.solve(identity - z + z @ z / 2, (identity - z / 2) @ velocity[..., None])[..., 0]

    def _runge_kutta_velocity(self, t: float, dt: float | Floats, x: Floats, v: Floats) -> Floats:
        first = self._velocity(t, x, v)
        second = self._velocity(t, x + dt / 2 * first, v)
        third = self._velocity(t, x + dt / 2 * second, v)
        fourth = self._velocity(t, x + dt * third, v)
        return (first + 2 * (second + third) + fourth) / 6
