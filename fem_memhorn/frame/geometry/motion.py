"""A frame between its stored times, where the sweeps need its velocity too."""

import bisect
import math

import numpy as np
from scipy.interpolate import CubicSpline

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.geometry import Lattice, Quadratic, pieces
from fem_memhorn.runtime.arrays import Floats

LEAD = 2.0  # steps before t0 at which the clock would be infinite; it is likewise some steps after t1
LOGARITHMIC = 0.1  # of the horizon, for each factor of e
DIFFERENCE_STEP = 1e-3  # of the shortest step, for the nodes' velocities

type Placed = tuple[Lattice, Quadratic]


class Motion:
    """A spline on a clock that runs logarithmically near both ends, as a narrow density's width does.

    Each piece between breaks has its own, since a gust puts a kink in the path.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        t0, t1 = frame.times[[0, -1]]
        self._before = t0 - LEAD * (frame.times[1] - t0)
        self._after = t1 + LEAD * (t1 - frame.times[-3])
        readings = [self._reading(t) for t in frame.times]
        parts = pieces(frame.times)
        self._splines = [CubicSpline(readings[piece], frame.rows[piece]) for piece in parts]
        self._ends = [float(frame.times[piece.stop - 1]) for piece in parts[:-1]]
        self._shortest = min(np.diff(frame.times[piece]).min() for piece in parts)

    def row(self, t: float) -> Floats:
        row: Floats = self._spline(t)(self._reading(t))
        return row

    def at(self, t: float) -> Placed:
        row = self.row(t)
        return self._frame.lattice(row), self._frame.reference(row)

    def rates(self, t: float) -> Placed:
        """The time derivative of each part of the lattice and of the reference."""
        frame = self._frame
        row = self.row(t)
        rate = self._pace(t) * self._spline(t)(self._reading(t), 1)
        instant = DIFFERENCE_STEP * self._shortest
        early = frame.lattice(row - instant * rate)
        late = frame.lattice(row + instant * rate)
        axes = [(b - a) / (2 * instant) for a, b in zip(early.axes, late.axes, strict=True)]
        return Lattice(*frame.linear(rate), axes, frame.periods), frame.reference(rate)

    def _spline(self, t: float) -> CubicSpline:
        return self._splines[bisect.bisect_left(self._ends, t)]

    def _reading(self, t: float) -> float:
        """Of the clock."""
        since = t - self._before
        until = self._after - t
        return float(since / (since + until) + LOGARITHMIC * math.log(since / until))

    def _pace(self, t: float) -> float:
        """The reading's derivative."""
        since = t - self._before
        until = self._after - t
        return float(1 / (since + until) + LOGARITHMIC * (1 / since + 1 / until))
