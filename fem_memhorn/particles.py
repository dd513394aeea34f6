"""Flying particles through the stochastic equation itself. Nothing here uses the weak forms."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.model.problem import Problem

type Law = Callable[[float, Floats], Floats]


class Walls(Protocol):
    def move(self, x: Floats, steps: Floats, diffusion: Floats) -> Floats:
        """x + steps, reflected along the conormal at every wall met on the way."""

    def is_beyond_outer_walls(self, x: Floats) -> Flags: ...


@dataclass
class Moment:
    """The particles at one time, with their controls and the cost of each so far."""

    t: float
    x: Floats
    u: Floats
    cost: Floats
    unreflected: Floats  # where the last step would have ended without walls


def flight_times(times: Floats, least: int) -> Floats:
    """The solver's time steps, each cut into equal parts so that there are at least `least`."""
    parts = -(-least // (len(times) - 1))
    return np.interp(np.arange((len(times) - 1) * parts + 1) / parts, np.arange(len(times)), times)


def fly(
    problem: Problem, walls: Walls, policy: Law, x: Floats, times: Floats, normals: Callable[[int], Floats]
) -> Iterator[Moment]:
    """Heun's method for the drift, Itô's noise, and walls that reflect along the conormal.

    `normals(p)` gives standard normal numbers of shape (N, p).
    """

    def closed_loop(t: float, x: Floats) -> tuple[Floats, Floats]:
        u = policy(t, x)
        return u, problem.drift(t, x) + apply_each(problem.input(t, x), u)

    def running_cost(t: float, x: Floats, u: Floats) -> Floats:
        return problem.state_cost(t, x) + np.einsum("ki,ki->k", u @ problem.control_weight(u.shape[1]), u) / 2

    u, velocity = closed_loop(times[0], x)
    cost, rate = np.zeros(len(x)), running_cost(times[0], x, u)
    yield Moment(times[0], x, u, cost, x)
    for start, end in itertools.pairwise(times):
        dt, sigma = end - start, problem.noise((start + end) / 2, x)
        kick, diffusion = np.sqrt(dt) * apply_each(sigma, normals(sigma.shape[2])), sigma @ sigma.mT
        _, ahead = closed_loop(end, walls.move(x, dt * velocity + kick, diffusion))
        step = dt * (velocity + ahead) / 2 + kick
        unreflected, x = x + step, walls.move(x, step, diffusion)
        u, velocity = closed_loop(end, x)
        before, rate = rate, running_cost(end, x, u)
        cost = cost + dt * (before + rate) / 2
        if end == problem.horizon[1] and problem.terminal_cost is not None:
            cost = cost + problem.terminal_cost(end, x)
        yield Moment(end, x, u, cost, unreflected)


def apply_each(matrices: Floats, vectors: Floats) -> Floats:
    return vectors @ matrices[0].T if len(matrices) == 1 else np.einsum("kij,kj->ki", matrices, vectors)
