"""Costs and drifts that depend on the density itself."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model import checks, symbolic
from fem_memhorn.model.coefficients import Coefficient, Shape
from fem_memhorn.model.expressions import Constants
from fem_memhorn.model.terms import Reads, Term
from fem_memhorn.runtime.arrays import Floats

DENSITY = "rho"
OTHER = "_other"


@dataclass(frozen=True)
class Crowd:
    """Terms of a crowd with one planner, who minimises the mean cost of all.

    `cost` is a running cost in the states, `t` and `rho`, the density at the agent's own state. `pair_cost` and
    `pair_drift` also read another agent's states, `x_other` for `x`, and act by their means over that agent.
    As functions they take (t, x, rho) and (t, x, other).
    """

    cost: Any = None
    pair_cost: Any = None
    pair_drift: Any = None


class CrowdTerms:
    """A checked Crowd. Each coefficient reads points with further columns: the density, or the other agent's states."""

    def __init__(self, crowd: Any, states: list[str], constants: Constants) -> None:
        if not isinstance(crowd, Crowd):
            raise InputError(f"crowd: expected Crowd(cost=, pair_cost=, pair_drift=), got {checks.brief(crowd)}")
        if crowd.cost is None and crowd.pair_cost is None and crowd.pair_drift is None:
            raise InputError("crowd: asks for nothing; give a cost, a pair_cost or a pair_drift")
        others = [name + OTHER for name in states]
        self.cost = _term("crowd.cost", crowd.cost, states, [DENSITY], (), constants)
        self.pair_cost = _term("crowd.pair_cost", crowd.pair_cost, states, others, (), constants)
        self.pair_drift = _term("crowd.pair_drift", crowd.pair_drift, states, others, (len(states),), constants)

    @property
    def terms(self) -> list[Term]:
        given = [(self.cost, Reads.DENSITY), (self.pair_cost, Reads.OTHER_AGENT), (self.pair_drift, Reads.OTHER_AGENT)]
        return [Term(coefficient, reads) for coefficient, reads in given if coefficient is not None]

    def local_cost(self, t: float, x: Floats, rho: Floats) -> Floats:
        if self.cost is None:
            return np.zeros(len(x))
        return np.broadcast_to(self.cost(t, np.c_[x, rho]), len(x))


def _term(
    key: str, value: Any, states: list[str], added: list[str], shape: Shape, constants: Constants
) -> Coefficient | None:
    """The `added` names hide any state or constant of the user's that is called the same."""
    if value is None:
        return None
    if symbolic.is_python_function(value):
        is_local = added == [DENSITY]
        value = functools.partial(_with_columns_apart, value, len(states), is_local)
    state_names = [f"{name} (the state)" if name in added else name for name in states]
    visible_constants = {name: number for name, number in constants.items() if name not in added}
    return Coefficient(key, value, state_names + added, shape, visible_constants)


def _with_columns_apart(function: Callable[..., Any], states: int, is_local: bool, t: float, x: Floats) -> Any:
    added = x[..., states] if is_local else x[..., states:]
    return function(t, x[..., :states], added)
