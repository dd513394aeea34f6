"""Keeping a frame's motion smooth in time."""

import itertools

import numpy as np

from fem_memhorn.frame.planning.alignment import SMOOTHING
from fem_memhorn.frame.planning.envelope import Envelope, times_of
from fem_memhorn.geometry import dual_lengths
from fem_memhorn.runtime.arrays import Floats


def changes(envelopes: list[Envelope]) -> Floats:
    """How much the frame's shape, and the density within it, have changed up to each time."""
    found = [0.0]
    for early, late in itertools.pairwise(envelopes):
        stretches = np.linalg.eigvals(np.linalg.solve(early.covariance, late.covariance)).real
        of_shape = abs(np.log(stretches)).max()
        found.append(of_shape + 3 * late.change)  # a density that crosses the nodes counts for more
    return np.cumsum(found)


class Smoother:
    """Means over time. Nodes that move faster than the density changes cost accuracy and gain none."""

    def __init__(self, envelopes: list[Envelope]) -> None:
        times = times_of(envelopes)
        # Means reach over about one unit of change, where that comes sooner than the smoothing's own time.
        clock = (times - times[0]) / np.ptp(times) + SMOOTHING * changes(envelopes)
        width = max(SMOOTHING, np.diff(clock).max())
        self._nearness = np.exp(-(((clock[:, None] - clock) / width) ** 2) / 2)
        self._weights = self._nearness * dual_lengths(clock)
        self._weights /= self._weights.sum(1, keepdims=True)

    def mean(self, values: Floats) -> Floats:
        return self._weights @ values

    def above(self, values: Floats) -> Floats:
        """A smooth curve that hardly dips below the values."""
        raised = values.copy()
        for _ in range(8):
            raised += np.maximum(values - self.mean(raised), 0)
        return self.mean(raised)

    def faded(self, needs: Floats) -> Floats:
        """A need at one time fades away over its neighbours, so that nodes have time to gather."""
        faded = []
        for nearness in self._nearness:
            is_near = nearness > 0.05
            faded.append((np.sqrt(nearness[is_near, None]) * needs[is_near]).max(0))
        return np.array(faded)
