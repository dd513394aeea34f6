"""What is asked of the state at one time: at a waypoint, or at the end."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fem_memhorn.errors import InputError
from fem_memhorn.model import checks, objectives
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.densities import Density, DensityLike
from fem_memhorn.model.expressions import Constants

MOST_WAYPOINTS = 50
NEAREST = 1e-6  # of the horizon: times that are closer count as one, since no steps would fit between them


@dataclass(frozen=True)
class Waypoint:
    """A density that the state must have at `time`, a `cost` that it pays then, or both.

    `target`, `states` and `penalty` are read as a Problem's `target`, `target_states` and `penalty` are.
    """

    time: float | str
    target: DensityLike | None = None
    states: Sequence[str] | str | None = None
    penalty: float | str | None = None
    cost: Any = None


@dataclass(frozen=True, eq=False)
class Condition:
    """A checked waypoint, or the target with the terminal cost."""

    key: str
    time: float
    target: Density | None
    observed: list[int]  # the states that the density describes, in its own order
    penalty: float | None
    cost: Coefficient | None

    @property
    def is_hard(self) -> bool:
        return self.target is not None and self.penalty is None


def checked_penalty(key: str, value: Any, constants: Constants) -> float | None:
    """None for a hard density."""
    is_hard = value is None or checks.number(key, value, constants) == math.inf
    return None if is_hard else checks.positive(key, value, constants=constants)


def checked_waypoints(
    given: Any, states: list[str], horizon: tuple[float, float], constants: Constants
) -> list[Condition]:
    """In the order of their times."""
    if given is None:
        return []
    if isinstance(given, Waypoint):
        given = [given]
    if not isinstance(given, list | tuple):
        raise InputError(f"waypoints: expected a list of Waypoint, got {checks.brief(given)}")
    if len(given) > MOST_WAYPOINTS:
        raise InputError(f"waypoints: has {len(given)}, and at most {MOST_WAYPOINTS} can be solved; use a state_cost")
    found = [_checked(f"waypoints[{k}]", part, states, horizon, constants) for k, part in enumerate(given)]
    found.sort(key=lambda condition: condition.time)
    for early, late in itertools.pairwise(found):
        if late.time - early.time < NEAREST * (horizon[1] - horizon[0]):
            raise InputError(
                f"{late.key}.time: {late.time:g} is also the time of {early.key}; join the two, as one waypoint "
                "may have both a density and a cost"
            )
    return found


def _checked(key: str, part: Any, states: list[str], horizon: tuple[float, float], constants: Constants) -> Condition:
    if not isinstance(part, Waypoint):
        raise InputError(f"{key}: expected Waypoint(time, ...), got {checks.brief(part)}")
    t0, t1 = horizon
    time = checks.number(f"{key}.time", part.time, constants)
    if not min(time - t0, t1 - time) >= NEAREST * (t1 - t0):
        raise InputError(
            f"{key}.time: {time:g} is not strictly inside the horizon [{t0:g}, {t1:g}]; its ends take initial, "
            "target and terminal_cost"
        )
    if part.target is None and part.cost is None:
        raise InputError(f"{key}: asks for nothing; give a density, a cost, or both")
    observed = objectives.observed_states(key, part.target, part.states, part.penalty, states)
    observed_names = [states[k] for k in observed]
    target = None if part.target is None else Density(key, part.target, observed_names, time, constants)
    cost = objectives.cost_at_one_time(f"{key}.cost", part.cost, states, constants)
    penalty = checked_penalty(f"{key}.penalty", part.penalty, constants)
    return Condition(key, time, target, observed, penalty, cost)
