"""Flying particles through the stochastic equation itself. Nothing here uses the weak forms."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_memhorn.flight.crowd import Interaction
from fem_memhorn.geometry import arrivals, at_times, break_steps, cut_steps, from_within, step_count
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Flags, Floats

RUNAWAY = 5  # times as far from the others as most particles ever get: such a one has left the frame for good

type Law = Callable[[float, Floats], Floats]
type Normals = Callable[[int], Floats]  # from p: standard normal numbers of shape (particles, p)


class Walls(Protocol):
    def move(self, x: Floats, steps: Floats, diffusion: Floats) -> Floats:
        """x + steps, reflected along the conormal at every wall met on the way."""

    def contains(self, x: Floats) -> Flags: ...

    def is_beyond_outer_walls(self, x: Floats) -> Flags: ...


@dataclass
class Moment:
    """The particles at one time, with their controls and the cost of each so far."""

    t: float
    x: Floats
    u: Floats
    velocity: Floats
    parts: Floats  # of the cost: a row for each of `cost_parts`
    passed: list[Floats]  # x at each condition, and for those still to come, now
    unreflected: Floats  # where the last step would have ended without walls
    kick: Floats  # the noise of that step
    diffusion: Floats  # its covariance, per unit time

    @property
    def cost(self) -> Floats:
        total: Floats = self.parts.sum(0)
        return total

    @property
    def places(self) -> Floats:
        """As (particles, conditions, states)."""
        return np.stack(self.passed, axis=1)


def cost_parts(problem: Problem) -> list[str]:
    names = ["control", "state", "terminal"]
    if problem.waypoints:
        names.append("waypoints")
    if problem.crowd is not None:
        names.append("crowd")
    return names


def flight_times(times: Floats, least: int) -> Floats:
    """The solver's time steps, each cut into equal parts so that there are at least `least`, with the breaks."""
    wanted_steps = least - len(break_steps(times))
    parts = math.ceil(wanted_steps / step_count(times))
    return cut_steps(times, max(parts, 1))


def independent_normals(rng: np.random.Generator, particles: int) -> Normals:
    return lambda p: rng.standard_normal((particles, p))


def fly(problem: Problem, walls: Walls, policy: Law, x: Floats, times: Floats, normals: Normals) -> Iterator[Moment]:
    """Heun's method for the drift, Itô's noise, and walls that reflect along the conormal.

    At a break the particles stand still, and only the control and the rates change. A waypoint's cost is paid there.
    """
    terms = _Terms(problem, policy, len(x))
    reading_times = from_within(times)
    piece_starts = {0, *(break_steps(times) + 1).tolist()}
    # Conditions are met by their index, since a stored time can differ from a condition's by round-off.
    stops = arrivals(times, problem.condition_times)
    waypoint_before = {stop + 1: waypoint for stop, waypoint in zip(stops, problem.waypoints, strict=False)}
    passed = [x] * len(stops)
    parts = terms.as_parts({})

    for k, t in enumerate(times):
        if k in piece_starts:
            waypoint = waypoint_before.get(k)
            if waypoint is not None and waypoint.cost is not None:
                parts = parts + terms.as_parts({"waypoints": waypoint.cost(waypoint.time, x)})
            u, velocity = terms.motion(reading_times[k], x)
            rates = terms.rates(reading_times[k], x, u)
            no_diffusion = np.zeros((1, x.shape[1], x.shape[1]))
            yield Moment(t, x, u, velocity, parts, passed, x, 0 * x, no_diffusion)
            continue

        dt = t - times[k - 1]
        sigma = problem.noise((times[k - 1] + t) / 2, x)
        diffusion = sigma @ sigma.mT
        kick = apply_each(np.sqrt(dt) * sigma, normals(sigma.shape[2]))

        predicted = walls.move(x, dt * velocity + kick, diffusion)
        _, velocity_ahead = terms.motion(reading_times[k], predicted)
        step = dt / 2 * (velocity + velocity_ahead) + kick
        unreflected = x + step
        x = walls.move(x, step, diffusion)

        u, velocity = terms.motion(reading_times[k], x)
        earlier_rates = rates
        rates = terms.rates(reading_times[k], x, u)
        parts = parts + dt / 2 * (earlier_rates + rates)
        if k == stops[-1] and problem.terminal_cost is not None:
            parts = parts + terms.as_parts({"terminal": problem.terminal_cost(problem.horizon[1], x)})
        passed = [x if k <= stop else place for stop, place in zip(stops, passed, strict=True)]
        yield Moment(t, x, u, velocity, parts, passed, unreflected, kick, diffusion)


class _Terms:
    """The closed loop's drift and running costs, for one flight."""

    def __init__(self, problem: Problem, policy: Law, particles: int) -> None:
        self._problem = problem
        self._policy = policy
        self._particles = particles
        self._names = cost_parts(problem)
        self._crowd = None if problem.crowd is None else Interaction(problem.crowd, particles)

    def motion(self, t: float, x: Floats) -> tuple[Floats, Floats]:
        """The control, and the velocity under it."""
        u = self._policy(t, x)
        velocity = self._problem.drift(t, x) + apply_each(self._problem.input(t, x), u)
        if self._crowd is not None:
            velocity = velocity + self._crowd.drift(t, x)
        return u, velocity

    def rates(self, t: float, x: Floats, u: Floats) -> Floats:
        half_weight = self._problem.control_weight(u.shape[1]) / 2
        rates = {
            "control": np.einsum("ki,ki->k", np.dot(u, half_weight), u),
            "state": self._problem.state_cost(t, x),
        }
        if self._crowd is not None:
            rates["crowd"] = self._crowd.cost(t, x)
        return self.as_parts(rates)

    def as_parts(self, costs: dict[str, Floats]) -> Floats:
        """A row for each of `cost_parts`, with zeros for those not given."""
        parts = np.zeros((len(self._names), self._particles))
        for name, cost in costs.items():
            parts[self._names.index(name)] = cost
        return parts


def apply_each(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its vector. A single matrix serves them all."""
    return np.dot(vectors, matrices[0].T) if len(matrices) == 1 else np.einsum("kij,kj->ki", matrices, vectors)


@dataclass
class Swarm:
    """`x` is (times, particles, states). Rare routes have more than their share."""

    times: Floats
    x: Floats

    def at(self, times: Floats) -> "Swarm":
        """Periodic states must be unrolled."""
        return Swarm(times, at_times(self.times, self.x, times))

    def joined(self, other: "Swarm") -> "Swarm":
        """Without those of these particles that have run away."""
        medians = np.median(self.x, axis=1, keepdims=True)
        furthest = abs(self.x - medians).max(0)
        has_stayed = (furthest <= RUNAWAY * np.quantile(furthest, 0.9, axis=0)).all(1)
        return Swarm(self.times, np.concatenate([self.x[:, has_stayed], other.at(self.times).x], axis=1))
