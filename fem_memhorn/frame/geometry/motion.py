"""A frame between its stored times, where the sweeps need its velocity too."""

import bisect
import math

import numpy as np
from scipy.interpolate import CubicSpline

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.geometry import Lattice, Quadratic, pieces
from fem_memhorn.runtime.arrays import Floats

LEAD = 2.0  # steps
LOGARITHMIC = 0.1  # of the horizon, for each factor of e

type Placed = tuple[Lattice, Quadratic]


class Motion:
    """A spline on a clock that runs logarithmically near both ends, as a narrow density's width does.

    Each piece between breaks has its own, since a gust puts a kink in the path.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        t0, t1 = frame.times[[0, -1]]
        self._before, self._after = t0 - LEAD * (frame.times[1] - t0), t1 + LEAD * (t1 - frame.times[-3])
        readings, rows, parts = [self._clock(t)[0] for t in frame.times], frame.rows, pieces(frame.times)
        self._splines = [CubicSpline(readings[piece], rows[piece]) for piece in parts]
        self._ends = [float(frame.times[piece.stop - 1]) for piece in parts[:-1]]
        self._shortest = min(np.diff(frame.times[piece]).min() for piece in parts)

    def row(self, t: float) -> Floats:
        row: Floats = self._spline(t)(self._clock(t)[0])
        return row

    def at(self, t: float) -> Placed:
        row = self.row(t)
        return self._frame.lattice(row), self._frame.reference(row)

    def rates(self, t: float) -> Placed:
        """The time derivative of each part of the lattice and of the reference."""
        frame, (reading, pace) = self._frame, self._clock(t)
        row, rate = self._spline(t)(reading), pace * self._spline(t)(reading, 1)
        instant = 1e-3 * self._shortest
        early, late = frame.lattice(row - instant * rate), frame.lattice(row + instant * rate)
        axes = [(b - a) / (2 * instant) for a, b in zip(early.axes, late.axes, strict=True)]
        return Lattice(*frame.linear(rate), axes, frame.periods), frame.reference(rate)

    def _spline(self, t: float) -> CubicSpline:
        return self._splines[bisect.bisect_left(self._ends, t)]

    def _clock(self, t: float) -> tuple[float, float]:
        """Its reading and its pace."""
        since, until = t - self._before, self._after - t
        span = since + until
        return since / span + LOGARITHMIC * math.log(since / until), 1 / span + LOGARITHMIC * (1 / since + 1 / until)
