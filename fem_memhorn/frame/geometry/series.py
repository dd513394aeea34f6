"""Fields on a moving frame."""

import bisect
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.geometry import Lattice, Space, cached_rows, checked_points, pieces
from fem_memhorn.geometry.cubic import mix
from fem_memhorn.runtime.arrays import Floats

CUBIC = 4  # values that a cubic passes through


class FrameSeries:
    """A field, cubic in time and along each axis. `read(k)` gives its (nodes, components) at frame.times[k].

    The nodes' places and their values are mixed with the same weights, so they stay together between the times.
    """

    def __init__(self, frame: Frame, space: Space, read: Callable[[int], Floats]) -> None:
        self.frame = frame
        self.space = space
        self._pieces = pieces(frame.times)
        self._ends = [float(frame.times[piece.stop - 1]) for piece in self._pieces]
        self._read = cached_rows(read, int(frame.counts.prod()))
        self.at = functools.lru_cache(1)(self._blend)  # the lattice and its nodal values at a time

    def __call__(self, t: float, x: ArrayLike) -> Floats:
        """Values at x, of shape (N, n) or (n,); zero outside the frame."""
        points = checked_points(t, x, len(self.frame.counts))
        values, beyond, lattice = self.nearest(t, points)
        values[lattice.is_outside(beyond) | ~self.space.contains(points)] = 0
        return values if np.ndim(x) == 2 else values[0]

    def nearest(self, t: float, points: Floats) -> tuple[Floats, Floats, Lattice]:
        """The values at the frame's nearest points, how far the points are beyond its open ends, and its lattice."""
        points = self.space.fold(points)
        # Mixing the times at all the nodes pays only if the points would read more values than that.
        values_read = CUBIC ** (1 + points.shape[1]) * len(points)
        if values_read > self.frame.counts.prod():
            lattice, values = self.at(float(t))
            return *lattice.nearest(values, points), lattice
        first, weights = self.weights(t)
        lattice = self._lattice(first, weights)
        found = [lattice.nearest(self._read(k), points) for k in range(first, first + len(weights))]
        at_times, beyond = zip(*found, strict=True)
        return np.tensordot(weights, at_times, 1), beyond[0], lattice

    def weights(self, t: float) -> tuple[int, Floats]:
        """The first of the times to mix, and their weights. All lie between the same two breaks.

        t1 can be rough, so only the last step uses it.
        """
        piece = self._pieces[min(bisect.bisect_left(self._ends, t), len(self._ends) - 1)]
        times = self.frame.times[piece]
        t = min(max(float(t), times[0]), times[-1])
        step = min(int(times.searchsorted(t, "right")), len(times) - 1) - 1
        smooth_times = len(times) - 1 if piece is self._pieces[-1] else len(times)
        if smooth_times < CUBIC or step + 1 == smooth_times:
            return piece.start + step, _lagrange_weights(times[step : step + 2], t)
        first = min(max(step - 1, 0), smooth_times - CUBIC)
        return piece.start + first, _lagrange_weights(times[first : first + CUBIC], t)

    def _lattice(self, first: int, weights: Floats) -> Lattice:
        return self.frame.lattice(weights @ self.frame.rows[first : first + len(weights)])

    def _blend(self, t: float) -> tuple[Lattice, Floats]:
        first, weights = self.weights(t)
        rows = [self._read(first + k) for k in range(len(weights))]
        repeats = CUBIC // len(weights)  # `mix` always takes four
        return self._lattice(first, weights), mix(np.tile(weights, repeats) / repeats, *rows * repeats)


def _lagrange_weights(times: Floats, t: float) -> Floats:
    knots = times.tolist()
    return np.array([np.prod([(t - other) / (own - other) for other in knots if other != own]) for own in knots])
