"""The user's first guess for the multiplier."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError
from fem_memhorn.model import Coefficient, Problem
from fem_memhorn.runtime.arrays import Floats

JUST_BEFORE = 1e-9  # of the horizon: more than a break lasts, and far less than a step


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


def guessed_rise(problem: Problem, lam: float, start: Start, time: float, x: Floats) -> Floats:
    """Of S at a condition's time and the points x: none, that of the user's φ1, or that of an earlier Solution."""
    t0, t1 = problem.horizon
    is_last = time == t1
    if isinstance(start, Earlier):
        if is_last:
            return start.value(start.times[-1], x)
        when = float(np.interp(time, [t0, t1], start.times[[0, -1]]))
        # Far from zero, a break lasts some spacings of the floats.
        before = when - max(JUST_BEFORE * np.ptp(start.times), 32 * abs(np.spacing(when)))
        return start.value(before, x) - start.value(when, x)
    if start is None or not is_last:
        return np.zeros(len(x))
    given = (lambda t, x: start(x)) if callable(start) else start
    read = Coefficient("start", given, problem.states, (), problem.constants)
    phi = np.broadcast_to(read(t1, x), len(x))
    if not phi.min() > 0:
        raise InputError("start: φ1 must be positive everywhere in the domain")
    return lam * np.log(phi)
