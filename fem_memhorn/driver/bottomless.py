"""Telling when a solve has failed because a cost falls without bound.

Such a problem is not refused beforehand, since a strong enough drift can still give it an optimum.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_memhorn.errors import InputError, MemhornError, SweepFailed, Unforeseen
from fem_memhorn.model import Box, Coefficient, Problem
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.stages import is_callers

DISTANCES = 2.0 ** np.arange(-20, 41)  # in any units, the last are beyond all that the problem describes
POWER_SLACK = 0.1  # in the measured power of the fall
EFFORT_POWER = 2  # the effort of going far grows as this power of the distance, so a slower fall is harmless


@dataclass
class Fall:
    key: str
    power: float  # of the distance

    @property
    def outruns_any_effort(self) -> bool:
        return self.power > EFFORT_POWER + POWER_SLACK

    @property
    def description(self) -> str:
        return (
            f"{self.key}: has no bottom: it falls at least as fast as the effort of going far grows, so there may be "
            "no least cost. Bound it from below, or give the domain walls or the inputs limits"
        )


def steepest_fall(problem: Problem) -> Fall | None:
    """Of the costs that the control could chase for ever."""
    is_limited = problem.input_limits is not None and np.isfinite(problem.input_limits).all()
    if is_limited or not isinstance(problem.domain, Box):
        return None
    rays = _rays(problem.domain.bounds)
    falls = [Fall(key, _power_of_fall(cost, t, ray)) for key, cost, t in _costs(problem) for ray in rays]
    steep = [fall for fall in falls if fall.power > EFFORT_POWER - POWER_SLACK]
    return max(steep, key=lambda fall: fall.power, default=None)


@contextlib.contextmanager
def blaming_a_bottomless_cost(problem: Problem) -> Iterator[None]:
    """Such a cost sends the routes off to infinity, and what fails first is then a matter of chance."""
    try:
        yield
    except (InputError, SweepFailed, Unforeseen) as error:
        fall = None if is_callers(error) else steepest_fall(problem)
        if fall is None:
            raise
        kind: type[MemhornError] = InputError if isinstance(error, Unforeseen) else type(error)
        if isinstance(error, InputError) and not fall.outruns_any_effort:
            raise kind(f"{error}. Or the cause is {fall.description}") from error
        raise kind(f"{fall.description}. The solve ended with: {error}") from error


def _costs(problem: Problem) -> Iterator[tuple[str, Coefficient, float]]:
    """A hard density on all the states leaves no choice of where to be, so a cost at its time does not count."""
    start, end = problem.horizon
    for t in (start, (start + end) / 2, end):
        yield "state_cost", problem.state_cost, t
    for condition in problem.conditions:
        is_pinned = condition.is_hard and len(condition.observed) == len(problem.states)
        if condition.cost is not None and not is_pinned:
            key = "terminal_cost" if condition.key == "target" else f"{condition.key}.cost"
            yield key, condition.cost, condition.time


def _rays(bounds: Floats) -> list[Floats]:
    """Points along each axis and diagonal, toward the box's open ends."""
    is_closed = np.isfinite(bounds).all(1)
    origin = np.clip(0.0, bounds[:, 0], bounds[:, 1])
    origin[is_closed] = bounds[is_closed].mean(1)
    signs = [[0.0, *np.sign(ends[np.isinf(ends)])] for ends in bounds]
    return [origin + np.outer(DISTANCES, direction) for direction in itertools.product(*signs) if any(direction)]


def _power_of_fall(cost: Coefficient, t: float, ray: Floats) -> float:
    """Over the furthest doubling of the distance at which the cost is finite; zero if it does not fall there."""
    values: list[float] = []
    with contextlib.suppress(InputError):  # it overflows, or means nothing so far out
        for point in ray:
            values.append(cost(t, point[None]).item())
    if len(values) < 3:
        return 0.0
    near, middle, far = values[-3:]
    if not far < middle < min(near, 0):
        return 0.0
    return float(np.log2((middle - far) / (near - middle)))
