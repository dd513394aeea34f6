"""The value of a formula at points where it is 0/0, as the log-normal density is at its wall."""

import itertools
from collections.abc import Callable

import numpy as np

from fem_memhorn.runtime.arrays import Floats

STEPS = (1e-4, 1e-6, 1e-9, 1e-12)  # of the states' size; the long ones serve formulas that cancel
SETTLED = 1e-3  # values at two steps that agree this closely have reached the limit


def with_limits(formula: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Its values at x. One that is not finite is replaced by its limit, where there is one."""
    values = formula(x)
    gaps = np.flatnonzero(~np.isfinite(values))
    if not len(gaps):
        return values
    sizes = abs(x).max(0)
    sizes = np.where(sizes > 0, sizes, 1)
    sizes = sizes * 0.9 ** np.arange(len(sizes))  # unequal, so as to leave a diagonal
    near = [_largest_nearby(formula, x[gaps], step * sizes) for step in STEPS]
    with np.errstate(invalid="ignore"):
        settled = [abs(nearer - further) <= SETTLED * abs(nearer) for further, nearer in itertools.pairwise(near)]
        vanishes = abs(near[-1]) < abs(near[-2]) / 2
    values = values.copy()
    values[gaps] = np.select([*settled, vanishes], [*near[1:], 0], values[gaps])
    return values


def _largest_nearby(formula: Callable[[Floats], Floats], x: Floats, steps: Floats) -> Floats:
    """Beyond a wall the formula may have no value, so all sides are tried. NaN if none has one."""
    sides = itertools.product((-1, 1), repeat=x.shape[1])
    values = np.array([formula(x + steps * side) for side in sides])
    finite = np.where(np.isfinite(values), values, np.nan)
    return np.asarray(np.fmax.reduce(finite))
