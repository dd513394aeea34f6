"""The user's first guess for S(t1)."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.problem import Problem


@runtime_checkable
class Earlier(Protocol):
    """What a warm start reads of a `Solution`, which lies downstream of the recursion."""

    @property
    def times(self) -> Floats: ...

    def value(self, t: float, x: Floats) -> Floats: ...


def terminal_guess(problem: Problem, lam: float, start: Any, x: Floats) -> Floats:
    """At the points x: from φ1 = 1, from the user's φ1, or from an earlier Solution."""
    if start is None:
        return np.zeros(len(x))
    if isinstance(start, Earlier):
        return start.value(start.times[-1], x)
    given = (lambda t, x: start(x)) if callable(start) else start
    phi = np.broadcast_to(
        Coefficient("start", given, problem.states, (), problem.constants)(problem.horizon[1], x), len(x)
    )
    if not phi.min() > 0:
        raise InputError("start: φ1 must be positive everywhere in the domain")
    return lam * np.log(phi)
