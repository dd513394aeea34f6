"""Fields on a moving frame."""

import bisect
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.frame import Frame
from fem_memhorn.geometry.grid import CACHE_BYTES, checked_points
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.geometry.pieces import pieces
from fem_memhorn.geometry.space import Space


class MovingSeries:
    """A field, cubic in time and along each axis. `read(k)` gives its (nodes, components) at frame.times[k].

    The nodes' places and their values are mixed with the same weights, so they stay together between the times.
    """

    def __init__(self, frame: Frame, space: Space, read: Callable[[int], Floats]) -> None:
        self.frame, self.space = frame, space
        self._pieces = pieces(frame.times)
        self._ends = [float(frame.times[piece.stop - 1]) for piece in self._pieces]

        def columns(k: int) -> Floats:
            return np.ascontiguousarray(read(k), float).reshape(frame.counts.prod(), -1)

        self._read = functools.lru_cache(4 + CACHE_BYTES // columns(0).nbytes)(columns)
        self.at = functools.lru_cache(1)(self._blend)  # the layer and its nodal values at a time

    def __call__(self, t: float, x: ArrayLike) -> Floats:
        """Values at x, of shape (N, n) or (n,); zero outside the frame."""
        points = checked_points(t, x, len(self.frame.counts))
        values, beyond, layer = self.nearest(t, points)
        values[layer.is_outside(beyond) | ~self.space.contains(points)] = 0
        return values if np.ndim(x) == 2 else values[0]

    def nearest(self, t: float, points: Floats) -> tuple[Floats, Floats, Layer]:
        """The values at the nearest points of the frame, how far the points are beyond its open ends, and its layer."""
        points = self.space.fold(points)
        if 4 ** points.shape[1] * len(points) > self.frame.counts.prod() / 4:
            layer, values = self.at(float(t))
            return *layer.nearest(values, points), layer
        first, weights = self.weights(t)
        layer = self._layer(first, weights)
        parts = [layer.nearest(self._read(k), points) for k in range(first, first + len(weights))]
        return np.tensordot(weights, [part[0] for part in parts], 1), parts[0][1], layer

    def weights(self, t: float) -> tuple[int, Floats]:
        """The first of the times to mix, and their weights. All lie between the same two jumps.

        t1 can be rough, so only the last step uses it.
        """
        piece = self._pieces[min(bisect.bisect_left(self._ends, t), len(self._ends) - 1)]
        times, is_last = self.frame.times[piece], piece is self._pieces[-1]
        t = min(max(float(t), times[0]), times[-1])
        step = min(int(times.searchsorted(t, "right")), len(times) - 1) - 1
        first, count = min(max(step - 1, 0), len(times) - 4 - is_last), 4
        if (is_last and step == len(times) - 2) or first < 0:
            first, count = step, 2
        near = times[first : first + count].tolist()
        return piece.start + first, np.array([np.prod([(t - b) / (a - b) for b in near if b != a]) for a in near])

    def _layer(self, first: int, weights: Floats) -> Layer:
        return self.frame.layer(weights @ self.frame.rows[first : first + len(weights)])

    def _blend(self, t: float) -> tuple[Layer, Floats]:
        first, weights = self.weights(t)
        values = weights[0] * self._read(first)
        for k, weight in enumerate(weights[1:], first + 1):
            values += weight * self._read(k)
        return self._layer(first, weights), values
