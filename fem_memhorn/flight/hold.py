"""Flying a policy as a sampled controller does, with each control held until the next reading."""

import itertools

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.flight.particles import Law
from fem_memhorn.geometry.times import break_gap, break_times
from fem_memhorn.model import MAX_STEPS
from fem_memhorn.runtime.arrays import Floats

NEAR = 1e-7  # of the horizon: a reading this near another time is moved onto it


def held(policy: Law, times: Floats, period: float) -> tuple[Law, Floats]:
    """The law for one flight, and those times with a break at each reading."""
    span = float(np.ptp(times))
    if span / period > MAX_STEPS:  # each reading ends a step
        raise InputError(f"period: {period:g} would take more than {MAX_STEPS:,} readings over the horizon")
    near = max(NEAR * span, 100 * break_gap(times))  # a step must be far longer than a break
    # Counted from zero: on a late horizon, a sum of rounded periods would drift.
    readings = times[0] + np.arange(0, max(span - near, span * NEAR), period)
    for t in break_times(times):
        readings[abs(readings - t) < near] = t
    return _holding(policy, readings), _with_breaks(times, readings, near)


def _holding(policy: Law, readings: Floats) -> Law:
    """It reads the policy at its first call after each reading's time."""
    latest: dict[int, Floats] = {}

    def law(t: float, x: Floats) -> Floats:
        reading = int(readings.searchsorted(t, "right"))
        if reading not in latest:
            latest.clear()
            latest[reading] = policy(t, x)
        return latest[reading]

    return law


def _with_breaks(times: Floats, readings: Floats, near: float) -> Floats:
    gap = break_gap(times)
    ends = np.union1d(readings, [*break_times(times), times[-1]])
    pieces = []
    for first, last in itertools.pairwise(ends):
        inner = times[(times > first + near) & (times < last - near)]
        pieces.append(np.r_[first, inner, last - gap])
    pieces[-1][-1] = times[-1]
    return np.concatenate(pieces)
