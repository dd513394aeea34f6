"""Reading a model that means nothing in part of the space, such as one with the root of a level."""

from collections.abc import Callable

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Space
from fem_memhorn.model import Coefficient, Problem
from fem_memhorn.runtime.arrays import Flags, Floats

HALVINGS = 10  # of the way home, which finds the edge to a thousandth of it


def where_defined(part: Coefficient, t: float, x: Floats, homes: Floats) -> Floats:
    """The coefficient at x. Where it is not finite, at the last good point on the way there from `homes`.

    A frame's tails may reach where no mass does. If mass does get there, the flown particles say so.
    """
    try:
        return part(t, x)
    except InputError:
        return part(t, _drawn_back(part, t, x, homes))


def defined_points(problem: Problem, t: float, x: Floats, homes: Floats) -> Floats:
    """The points at which `where_defined` reads all the coefficients."""
    for part in problem.lone_coefficients:
        x = _drawn_back(part, t, x, homes)
    return x


def defined_fold(problem: Problem, space: Space, t: float, home: Floats) -> Callable[[Floats], Floats]:
    """What brings points into the domain, and to where the model means something."""
    return lambda x: defined_points(problem, t, space.fold(x), space.fold(home))


def _drawn_back(part: Coefficient, t: float, x: Floats, homes: Floats) -> Floats:
    bad = np.flatnonzero(~_is_finite(part, t, x))
    good = np.broadcast_to(homes, x.shape)[bad]
    far = x[bad]
    if not len(bad) or not _is_finite(part, t, good).all():
        return x
    for _ in range(HALVINGS):
        middle = (good + far) / 2
        is_good = _is_finite(part, t, middle)[:, None]
        good = np.where(is_good, middle, good)
        far = np.where(is_good, far, middle)
    moved = x.copy()
    moved[bad] = good
    return moved


def _is_finite(part: Coefficient, t: float, x: Floats) -> Flags:
    values = part.unchecked(t, x)
    return np.broadcast_to(np.isfinite(values).all(tuple(range(1, values.ndim))), len(x))
