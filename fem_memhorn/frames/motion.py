"""A frame between its stored times, where the sweeps need its velocity too."""

import math

import numpy as np
from scipy.interpolate import CubicSpline

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.frame import Frame, Quadratic
from fem_memhorn.geometry.layer import Layer

LEAD = 2.0  # steps
LOGARITHMIC = 0.1  # of the horizon, for each factor of e

type Placed = tuple[Layer, Quadratic]


class Motion:
    """A spline on a clock that runs logarithmically near both ends, as a narrow density's width does."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        t0, t1 = frame.times[[0, -1]]
        self._before, self._after = t0 - LEAD * (frame.times[1] - t0), t1 + LEAD * (t1 - frame.times[-3])
        self._spline = CubicSpline([self._clock(t)[0] for t in frame.times], frame.rows)

    def row(self, t: float) -> Floats:
        row: Floats = self._spline(self._clock(t)[0])
        return row

    def at(self, t: float) -> Placed:
        row = self.row(t)
        return self._frame.layer(row), self._frame.reference(row)

    def rates(self, t: float) -> Placed:
        """The time derivative of each part of the layer and of the reference."""
        frame, (reading, pace) = self._frame, self._clock(t)
        row, rate = self._spline(reading), pace * self._spline(reading, 1)
        instant = 1e-3 * np.diff(frame.times).min()
        early, late, linear = frame.layer(row - instant * rate), frame.layer(row + instant * rate), frame.linear(rate)
        axes = [(b - a) / (2 * instant) for a, b in zip(early.axes, late.axes, strict=True)]
        return Layer(*linear, axes, frame.periods), frame.reference(rate)

    def _clock(self, t: float) -> tuple[float, float]:
        """Its reading and its pace."""
        since, until = t - self._before, self._after - t
        span = since + until
        return since / span + LOGARITHMIC * math.log(since / until), 1 / span + LOGARITHMIC * (1 / since + 1 / until)
