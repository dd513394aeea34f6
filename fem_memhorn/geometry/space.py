"""A box whose sides may be walls, may wrap round, or may be missing."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_memhorn.model import Density
from fem_memhorn.runtime.arrays import Flags, Floats

REACH = 7  # standard deviations, beyond which a Gaussian has no mass that counts
MOST_BOUNCES = 4  # in one step; a particle that is still outside is put on the wall


@dataclass
class Space:
    """`low` and `high` are infinite where there is no wall."""

    low: Floats
    high: Floats
    periodic: Flags

    @property
    def box(self) -> Floats:
        return np.column_stack([self.low, self.high])

    @cached_property
    def periods(self) -> Floats:
        """Zero for a state that does not wrap round."""
        return np.where(self.periodic, self.high - self.low, 0.0)

    @cached_property
    def free(self) -> Flags:
        return np.isinf(self.low) & np.isinf(self.high)

    @cached_property
    def walls(self) -> Flags:
        """For each state, whether its low and its high end is a wall."""
        return np.isfinite(self.box) & ~self.periodic[:, None]

    @cached_property
    def open_ends(self) -> Flags:
        return np.isinf(self.box)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The walls' places; infinite for a periodic state."""
        return np.where(self.periodic, -np.inf, self.low), np.where(self.periodic, np.inf, self.high)

    def of(self, states: list[int]) -> "Space":
        return Space(self.low[states], self.high[states], self.periodic[states])

    def contains(self, x: Floats) -> Flags:
        low, high = self.limits
        inside: Flags = ((x >= low) & (x <= high)).all(1)
        return inside

    def is_beyond_outer_walls(self, x: Floats) -> Flags:
        return ~self.contains(x)

    def wrap(self, x: Floats) -> Floats:
        if not self.periodic.any():
            return x
        x = x.copy("K")
        for k in np.flatnonzero(self.periodic):
            x[..., k] -= self.periods[k] * np.floor((x[..., k] - self.low[k]) / self.periods[k])  # quicker than %
            x[..., k].clip(self.low[k], self.high[k], out=x[..., k])
        return x

    def fold(self, x: Floats) -> Floats:
        """The nearest points of the box."""
        return np.clip(self.wrap(x), self.low, self.high) if self.walls.any() else self.wrap(x)

    def offsets(self, x: Floats, origin: Floats) -> Floats:
        """x − origin, the short way round."""
        offsets = x - origin
        for k in np.flatnonzero(self.periodic):
            offsets[..., k] -= self.periods[k] * np.round(offsets[..., k] / self.periods[k])
        return offsets

    def move(self, x: Floats, steps: Floats, diffusion: Floats) -> Floats:
        """x + steps, reflected along the conormal. At a wall with no noise across it, the state slides."""
        ends = x + steps
        walled = np.flatnonzero(self.walls.any(1))
        for _ in range(MOST_BOUNCES):
            for k in walled:
                excess = ends[:, k] - np.clip(ends[:, k], self.low[k], self.high[k])
                out = np.flatnonzero(excess)
                conormal = diffusion[out if len(diffusion) > 1 else [0], k]
                across = conormal[:, [k]]
                ends[out] -= 2 * excess[out, None] * conormal / np.where(across > 0, across, np.inf)
        return self.fold(ends)


def on_space(density: Density, space: Space) -> Callable[[Floats], Floats]:
    """A mixture is summed over the turns that its Gaussians reach. A formula is read within the box."""
    if not density.components:
        return lambda x: density(space.fold(x))
    means = np.array([mean for _, mean, _ in density.components])
    reaches = REACH * np.sqrt([covariance.diagonal() for _, _, covariance in density.components])
    lows = (means - reaches).min(0) - space.low
    highs = (means + reaches).max(0) - space.low
    turns = [
        period * np.arange(low // period, high // period + 1) if period else [0.0]
        for low, high, period in zip(lows, highs, space.periods, strict=True)
    ]
    shifts = np.array(list(itertools.product(*turns)))

    def summed(x: Floats) -> Floats:
        wrapped = space.wrap(x)
        return sum((density(wrapped + shift) for shift in shifts), np.zeros(len(x)))

    return summed
