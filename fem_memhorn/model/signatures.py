"""What the names of a function's parameters say about their order."""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal

type Order = Literal["time first", "time second", "state first", "unknown"]

_TIME = re.compile(r"t|time")
_LIKE_TIME = re.compile(r"t[tikns]|t\d+|t_\w+|tval|tau|τ|time\w+|\w+_time|now")
_LIKE_STATE = re.compile(r"([xyz]|[xy][sy]|xx|state|states|pos|point|points|pts)(\d+|_\w+)?", re.IGNORECASE)


def argument_order(function: Callable[..., Any], states: Sequence[str]) -> Order:
    """SciPy's `odeint` takes f(y, t), and the other way round the time would pass for a state.

    "state first" is for names such as (x, u) or (x, y), of which neither stands for the time.
    """
    names = _positional_names(function)
    if len(names) < 2:
        return "unknown"
    first, second = (name.strip("_") for name in names[:2])
    for pattern in (_TIME, _LIKE_TIME):
        if pattern.fullmatch(first) and first not in states:
            return "time first"
        if pattern.fullmatch(second) and second not in states:
            return "time second"
    are_the_states = [first, second] == list(states[:2])
    if _LIKE_STATE.fullmatch(second) and not _LIKE_STATE.fullmatch(first) and not are_the_states:
        return "time first"
    # A parameter called _ is the time, which the function does not need.
    if first in states or _LIKE_STATE.fullmatch(first):
        return "state first" if second else "time second"
    return "unknown" if first else "time first"


def _positional_names(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a built-in with no signature
        return []
    return [part.name for part in parameters if part.kind in (part.POSITIONAL_ONLY, part.POSITIONAL_OR_KEYWORD)]
