"""Telling a function's jumps from its steep slopes."""

from collections.abc import Callable

import numpy as np

from fem_memhorn.arrays import Floats

HALVINGS = 16


def largest_jump(function: Callable[[Floats], Floats], starts: Floats, sides: Floats) -> float:
    """Halve each segment again and again, keeping the half over which the function changes more."""
    first, last = function(starts), function(starts + sides)
    for _ in range(HALVINGS):
        sides = sides / 2
        middle = function(starts + sides)
        is_late = abs(last - middle) > abs(middle - first)
        starts = starts + is_late[:, None] * sides
        first, last = np.where(is_late, middle, first), np.where(is_late, last, middle)
    return float(abs(last - first).max())
