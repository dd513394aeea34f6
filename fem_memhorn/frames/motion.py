"""A frame between its stored times, where the sweeps need its velocity too."""

import numpy as np
from scipy.interpolate import CubicSpline

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.frame import Frame, Quadratic
from fem_memhorn.geometry.layer import Layer


class Motion:
    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._spline = CubicSpline(frame.times - frame.times[0], frame.rows)

    def row(self, t: float, derivative: int = 0) -> Floats:
        row: Floats = self._spline(t - self._frame.times[0], derivative)
        return row

    def at(self, t: float) -> tuple[Layer, Quadratic]:
        row = self.row(t)
        return self._frame.layer(row), self._frame.reference(row)

    def rates(self, t: float) -> tuple[Layer, Quadratic]:
        """The time derivative of each part of the layer and of the reference."""
        frame, row, rate = self._frame, self.row(t), self.row(t, 1)
        instant = 1e-3 * np.diff(frame.times).min()
        early, late, linear = frame.layer(row - instant * rate), frame.layer(row + instant * rate), frame.linear(rate)
        axes = [(b - a) / (2 * instant) for a, b in zip(early.axes, late.axes, strict=True)]
        return Layer(*linear, axes, frame.periods), frame.reference(rate)
