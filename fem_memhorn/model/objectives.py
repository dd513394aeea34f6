"""Checking the keys that shape the objective: input limits, the terminal cost, and the target's states."""

import inspect
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model import checks, symbolic
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.expressions import Constants
from fem_memhorn.model.functions import timeless
from fem_memhorn.runtime.arrays import Floats


def input_limits(value: Any, weight: Floats, constants: Constants) -> Floats:
    limits = checks.intervals("input_limits", value, "input", constants)
    if weight.ndim == 2 and (weight != np.diag(weight.diagonal())).any():
        raise InputError("input_limits: cannot be used with a control_weight that is not diagonal")
    return limits


def cost_at_one_time(key: str, value: Any, states: list[str], constants: Constants) -> Coefficient | None:
    """A function may take x, as a density does, or (t, x), as the other costs do."""
    if value is None:
        return None
    if symbolic.is_python_function(value) and not _needs_two_arguments(value):
        return Coefficient(key, timeless(value), states, ())
    return Coefficient(key, value, states, (), constants)


def observed_states(key: str, target: Any, names: Any, penalty: Any, states: list[str]) -> list[int]:
    """The states that a density describes, in its own order."""
    if target is None:
        for name, value in (("states", names), ("penalty", penalty)):
            if value is not None:
                raise InputError(f"{key}.{name}: is given, but there is no target density")
        return []
    observed = list(range(len(states))) if names is None else state_indices(f"{key}.states", names, states)
    if not observed:
        raise InputError(f"{key}.states: needs at least one name")
    return observed


def state_indices(key: str, names: Any, states: list[str]) -> list[int]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple):
        raise InputError(f"{key}: expected a list of the states' names, got {checks.brief(names)}")
    indices: list[int] = []
    for given in names:
        name = str(symbolic.name_of(given))
        if name not in states:
            raise InputError(f"{key}: unknown state '{name}'; {checks.suggest(name, states)}")
        if states.index(name) in indices:
            raise InputError(f"{key}: '{name}' appears twice")
        indices.append(states.index(name))
    return indices


def _needs_two_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # a built-in with no signature
        return False
    return False
