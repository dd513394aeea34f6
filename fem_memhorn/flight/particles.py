"""Flying particles through the stochastic equation itself. Nothing here uses the weak forms."""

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
    places: list[Floats]  # at each condition, and for those still to come, now
    unreflected: Floats  # where the last step would have ended without walls
    kick: Floats  # the noise of that step
    diffusion: Floats  # its covariance, per unit time

    @property
    def cost(self) -> Floats:
        total: Floats = self.parts.sum(0)
        return total


def cost_parts(problem: Problem) -> list[str]:
    return ["control", "state", "terminal", *["waypoints"] * bool(problem.waypoints), *["crowd"] * bool(problem.crowd)]


def flight_times(times: Floats, least: int) -> Floats:
    """The solver's time steps, each cut into equal parts so that there are at least `least`, with the breaks."""
    return cut_steps(times, max(-(-(least - len(break_steps(times))) // step_count(times)), 1))


def fly(
    problem: Problem, walls: Walls, policy: Law, x: Floats, times: Floats, normals: Callable[[int], Floats]
) -> Iterator[Moment]:
    """Heun's method for the drift, Itô's noise, and walls that reflect along the conormal.

    `normals(p)` gives standard normal numbers of shape (N, p). At a break the particles stand still, and
    only the control and the rates change. A waypoint's cost is paid there.
    """

    rows, stops = len(cost_parts(problem)), arrivals(times, problem.condition_times)
    places = [x] * len(stops)
    crowd = None if problem.crowd is None else Interaction(problem.crowd, len(x))

    def closed_loop(t: float, x: Floats) -> tuple[Floats, Floats]:
        u = policy(t, x)
        velocity = problem.drift(t, x) + apply_each(problem.input(t, x), u)
        return u, velocity if crowd is None else velocity + crowd.drift(t, x)

    def rates(t: float, x: Floats, u: Floats) -> Floats:
        found = np.zeros((rows, len(x)))
        found[0] = np.einsum("ki,ki->k", np.dot(u, problem.control_weight(u.shape[1]) / 2), u)
        found[1] = problem.state_cost(t, x)
        if crowd is not None:
            found[-1] = crowd.cost(t, x)
        return found

    parts, within, firsts = np.zeros((rows, len(x))), from_within(times), {0, *(break_steps(times) + 1).tolist()}
    for k, end in enumerate(times):
        if k in firsts:
            if k - 1 in stops and (cost := problem.waypoints[stops.index(k - 1)].cost) is not None:
                parts = parts + np.eye(rows)[:, 3:4] * cost(problem.waypoints[stops.index(k - 1)].time, x)
            u, velocity = closed_loop(within[k], x)
            rate = rates(within[k], x, u)
            yield Moment(end, x, u, velocity, parts, places, x, 0 * x, np.zeros((1, x.shape[1], x.shape[1])))
            continue
        start = times[k - 1]
        dt, sigma = end - start, problem.noise((start + end) / 2, x)
        kick, diffusion = apply_each(np.sqrt(dt) * sigma, normals(sigma.shape[2])), sigma @ sigma.mT
        _, ahead = closed_loop(within[k], walls.move(x, dt * velocity + kick, diffusion))
        step = dt / 2 * (velocity + ahead) + kick
        unreflected, x = x + step, walls.move(x, step, diffusion)
        u, velocity = closed_loop(within[k], x)
        before, rate = rate, rates(within[k], x, u)
        parts = parts + dt / 2 * (before + rate)
        # By the index, since a stored last time can differ from t1 by round-off.
        if k == stops[-1] and problem.terminal_cost is not None:
            parts[2] = problem.terminal_cost(problem.horizon[1], x)
        places = [x if k <= stop else place for stop, place in zip(stops, places, strict=True)]
        yield Moment(end, x, u, velocity, parts, places, unreflected, kick, diffusion)


def apply_each(matrices: Floats, vectors: Floats) -> Floats:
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
        spreads = abs(self.x - np.median(self.x, axis=1, keepdims=True)).max(0)
        is_sane = (spreads <= RUNAWAY * np.quantile(spreads, 0.9, axis=0)).all(1)
        return Swarm(self.times, np.concatenate([self.x[:, is_sane], other.at(self.times).x], axis=1))
