"""Noticing angles whose unit is not that of their periodic state."""

import math

import numpy as np

from fem_memhorn.runtime.arrays import Floats

STRAY_SHARE = 0.01  # at each end, ignored as outliers
WIDEST = 1.5  # turns; angles that were measured on a ring span no more than one


def doubt_about_unit(name: str, angles: Floats, low: float, high: float) -> str | None:
    """Wrapping would hide the mistake, since any number is some angle."""
    turn = high - low
    first, last = np.quantile(angles, [STRAY_SHARE, 1 - STRAY_SHARE])
    span = f"the values of '{name}' run from {angles.min():.4g} to {angles.max():.4g}"
    is_far_outside = first < low - turn or last > high + turn
    if is_far_outside or last - first > WIDEST * turn:
        is_radians = math.isclose(turn, 2 * math.pi, rel_tol=0.01)
        cure = "if they are in degrees, convert them to radians" if is_radians else "check their unit, such as degrees"
        return f"{span}, and were wrapped onto its periodic interval [{low:.4g}, {high:.4g}]; {cure}"
    may_be_radians = 0 < max(-first, last) <= 2 * math.pi
    if math.isclose(turn, 360) and may_be_radians:
        return f"{span}, on a periodic interval of 360; if they are in radians, convert them to degrees"
    return None
