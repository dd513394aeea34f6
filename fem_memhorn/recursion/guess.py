"""The user's first guess for S(t1)."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError
from fem_memhorn.model import Coefficient, Problem
from fem_memhorn.runtime.arrays import Floats


@runtime_checkable
class Earlier(Protocol):
    """What a warm start reads of a `Solution`, which lies downstream of the recursion."""

    folder: Path
    summary: dict[str, Any]
    times: Floats

    def control(self, t: float, x: Floats) -> Floats: ...

    def density(self, t: float, x: Floats) -> Floats: ...

    def value(self, t: float, x: Floats) -> Floats: ...


type Start = Earlier | str | Callable[[Floats], ArrayLike] | None


def terminal_guess(problem: Problem, lam: float, start: Start, x: Floats) -> Floats:
    """At the points x: from φ1 = 1, from the user's φ1, or from an earlier Solution."""
    if start is None:
        return np.zeros(len(x))
    if isinstance(start, Earlier):
        return start.value(start.times[-1], x)
    given = (lambda t, x: start(x)) if callable(start) else start
    read = Coefficient("start", given, problem.states, (), problem.constants)
    phi = np.broadcast_to(read(problem.horizon[1], x), len(x))
    if not phi.min() > 0:
        raise InputError("start: φ1 must be positive everywhere in the domain")
    return lam * np.log(phi)
