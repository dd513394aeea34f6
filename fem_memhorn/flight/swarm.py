"""The paths of many particles, from which a grid can be laid."""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry.times import at_times
from fem_memhorn.runtime.arrays import Floats

RUNAWAY = 5  # times as far from the others as most particles ever get: such a one has left the frame for good


@dataclass
class Swarm:
    """`x` is (times, particles, states). Rare routes have more than their share."""

    times: Floats
    x: Floats

    def at(self, times: Floats) -> "Swarm":
        """Periodic states must be unrolled."""
        return Swarm(times, at_times(self.times, self.x, times))

    def joined(self, other: "Swarm") -> "Swarm":
        """Without those of these particles that have run away."""
        spreads = abs(self.x - np.median(self.x, axis=1, keepdims=True)).max(0)
        is_sane = (spreads <= RUNAWAY * np.quantile(spreads, 0.9, axis=0)).all(1)
        return Swarm(self.times, np.concatenate([self.x[:, is_sane], other.at(self.times).x], axis=1))
