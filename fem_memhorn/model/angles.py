"""Noticing angles whose unit is not that of their periodic state."""

import math

import numpy as np

from fem_memhorn.runtime.arrays import Floats

STRAY_SHARE = 0.01
WIDEST = 1.5  # turns; angles that were measured on a ring span no more than one


def doubt_about_unit(name: str, angles: Floats, low: float, high: float) -> str | None:
    """Wrapping would hide the mistake, since any number is some angle."""
    turn, span = high - low, f"the values of '{name}' run from {angles.min():.4g} to {angles.max():.4g}"
    first, last = np.quantile(angles, [STRAY_SHARE, 1 - STRAY_SHARE])
    if first < low - turn or last > high + turn or last - first > WIDEST * turn:
        is_radians = math.isclose(turn, 2 * math.pi, rel_tol=0.01)
        cure = "if they are in degrees, convert them to radians" if is_radians else "check their unit, such as degrees"
        return f"{span}, and were wrapped onto its periodic interval [{low:.4g}, {high:.4g}]; {cure}"
    if math.isclose(turn, 360) and 0 < max(-first, last) <= 2 * math.pi:
        return f"{span}, on a periodic interval of 360; if they are in radians, convert them to degrees"
    return None
