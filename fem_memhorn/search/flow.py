"""The problem without its noise, in steps, for many states at once.

Inputs are whitened, so that v costs ½ v·v. Periodic states are unrolled. Where the model overflows or means
nothing the results are NaN, and the search drops them.
"""

import math
from dataclasses import dataclass

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Space, arrivals
from fem_memhorn.model import Coefficient, Condition, Problem
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline

FEWEST_STEPS, MOST_STEPS = 24, 160
STEPS_PER_TURN = 1.3  # for each radian or factor of e, which keeps Runge and Kutta's error near a thousandth
STIFF = 1.0  # a usual rate times a step; beyond it a faster one would pass their method's limit of stability
TINY = 1e-4  # of a width: the step of a derivative


def evaluate(part: Coefficient, space: Space, t: float, x: Floats, shape: tuple[int, ...] = ()) -> Floats:
    """At points of any leading shape. It only broadcasts to that shape if no state appears."""
    check_deadline()  # every loop that flies or prices a path comes through here
    try:
        values = part.unchecked(t, space.fold(x.reshape(-1, x.shape[-1])))
    except InputError:  # a function may raise where it means nothing
        return np.full(shape, np.nan)
    return values[0] if len(values) == 1 else values.reshape(*x.shape[:-1], *values.shape[1:])


@dataclass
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
        scale = problem.input_scale(inputs)
        flow = cls(problem, space, widths, np.linspace(t0, t1, FEWEST_STEPS + 1), scale)
        x, rates = starts, []
        for k, share in enumerate(np.linspace(0, 1, FEWEST_STEPS)):
            points = np.vstack([x, (1 - share) * starts[0] + share * ends])
            jacobians = flow.linearised(flow.times[k], points, np.zeros(inputs))[1]
            values = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))
            found = np.stack([np.hypot(values.imag, np.maximum(values.real, 0)), abs(values)], 1).max(2)
            rates.append([np.median(found[: len(x)], axis=0), found[len(x) :].max(0)])
            x = flow.step(k, x, np.zeros(inputs))
        # Not the most, since a runaway is never flown. Mere decay needs a stable method, and no more steps.
        turns, decays = np.quantile(rates, 0.75, axis=0).max(0) * (t1 - t0)
        steps = math.ceil(min(FEWEST_STEPS + STEPS_PER_TURN * max(turns, min(decays, FEWEST_STEPS)), MOST_STEPS))
        return cls(problem, space, widths, np.linspace(t0, t1, steps + 1), scale, bool(decays > STIFF * steps))

    @property
    def steps(self) -> Floats:
        return np.diff(self.times)

    @property
    def limits(self) -> Floats:
        """The least and the most v."""
        return self.problem.limits(len(self.scale)).T / self.scale.diagonal()

    def middle(self, k: int) -> float:
        return float(self.times[k] + self.times[k + 1]) / 2

    def velocity(self, t: float, x: Floats, v: Floats) -> Floats:
        problem, n = self.problem, x.shape[-1]
        g, u = evaluate(problem.input, self.space, t, x, (n, len(self.scale))), v @ self.scale.T
        pushed = u @ g.T if g.ndim == 2 else np.einsum("...ij,...j->...i", g, u)
        return np.broadcast_to(evaluate(problem.drift, self.space, t, x, (n,)) + pushed, x.shape)

    def linearised(self, t: float, x: Floats, v: Floats) -> tuple[Floats, Floats]:
        """The velocity and its Jacobian."""
        n = x.shape[-1]
        moves = np.vstack([np.zeros(n), np.diag(TINY * self.widths)])
        found = self.velocity(t, x[..., None, :] + moves, v[..., None, :])
        return found[..., 0, :], (found[..., 1:, :] - found[..., :1, :]).mT / (TINY * self.widths)

    def step(self, k: int | slice, x: Floats, v: Floats) -> Floats:
        """Over step k with v held. Given a slice, the first axis runs over those steps."""
        if isinstance(k, int):
            return self._advance(self.middle(k), self.times[k + 1] - self.times[k], x, v)
        if "t" in self.problem.drift.symbols | self.problem.input.symbols:
            return np.array([self.step(j, *parts) for j, *parts in zip(range(len(self.steps))[k], x, v, strict=True)])
        return self._advance(self.times[0], self.steps[k].reshape(-1, *[1] * (x.ndim - 1)), x, v)

    def state_cost(self, x: Floats, first: int = 0) -> Floats:
        """q at points whose first axis runs over the steps from `first` on."""
        cost = self.problem.state_cost
        if "t" not in cost.symbols:
            return np.broadcast_to(evaluate(cost, self.space, self.times[0], x), x.shape[:-1])
        rows = [evaluate(cost, self.space, self.middle(k), row) for k, row in enumerate(x, first)]
        return np.array([np.broadcast_to(row, x.shape[1:-1]) for row in rows])

    @property
    def stops(self) -> Ints:
        """Each condition's index among the times."""
        return np.array(arrivals(self.times, self.problem.condition_times))

    def cost_at(self, condition: Condition, x: Floats) -> Floats:
        cost = condition.cost
        return np.zeros(x.shape[:-1]) + (0 if cost is None else evaluate(cost, self.space, condition.time, x))

    def terminal_cost(self, x: Floats) -> Floats:
        return self.cost_at(self.problem.conditions[-1], x)

    def sample_points(self, x: Floats) -> Floats:
        """Where each step of a path pays the state cost, on a new second axis."""
        shares = ((np.arange(self.samples) + 0.5) / self.samples).reshape(-1, *[1] * (x.ndim - 1))
        points: Floats = x[:-1, None] + shares * np.diff(x, axis=0)[:, None]
        return points

    def running_cost(self, x: Floats, v: Floats, first: int = 0) -> Floats:
        """Of paths whose first axis runs over the times from `first` on, with the waypoints' costs."""
        rates = np.einsum("...i,...i->...", v, v) / 2 + self.state_cost(self.sample_points(x), first).mean(1)
        costs = np.tensordot(self.steps[first : first + len(v)], rates, 1)
        for waypoint, k in zip(self.problem.waypoints, self.stops - first, strict=False):
            if 0 < k <= len(v):
                costs += self.cost_at(waypoint, x[k])
        return costs

    def _advance(self, t: float, dt: float | Floats, x: Floats, v: Floats) -> Floats:
        if not (self.problem.drift.symbols | self.problem.input.symbols) - {"t"}:
            mean = self.velocity(t, x, v)
        elif self.is_stiff:  # linearly implicit, in a form that never has a singular matrix
            velocity, jacobian = self.linearised(t, x, v)
            z = np.nan_to_num(jacobian * np.asarray(dt)[..., None], posinf=0, neginf=0).clip(-1e6, 1e6)
            identity = np.eye(x.shape[-1])
            mean = np.linalg.solve(identity - z + z @ z / 2, (identity - z / 2) @ velocity[..., None])[..., 0]
        else:
            a = self.velocity(t, x, v)
            b = self.velocity(t, x + dt / 2 * a, v)
            c = self.velocity(t, x + dt / 2 * b, v)
            mean = (a + 2 * (b + c) + self.velocity(t, x + dt * c, v)) / 6
        ends: Floats = x + dt * mean
        return ends.clip(*self.space.limits) if self.space.walls.any() else ends
