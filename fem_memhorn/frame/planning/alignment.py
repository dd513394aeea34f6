"""How a frame treats each state, and how it turns with the mass, so that its modes do not travel across its nodes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from fem_memhorn.frame.geometry.grid import Kind
from fem_memhorn.geometry import Space
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Flags, Floats

SMOOTHING = 0.1  # of the horizon: the width in time of the Gaussian over which a frame changes its shape
WORTHWHILE = 0.6  # turning brings mixed derivatives, so it must leave at most this share of the mass's travel


@dataclass
class Alignment:
    space: Space
    order: list[int]  # each followed state is sheared by those before it
    kind: int = Kind.FOLLOWING
    turning: "Turning | None" = None
    marginals: list[tuple[float, list[int]]] = field(default_factory=list)  # times at which only those states count

    def of(self, kind: int, turning: "Turning | None" = None) -> "Alignment":
        return Alignment(self.space, self.order, kind, turning, self.marginals)

    def shear_shares(self, times: Floats) -> Floats:
        """What is kept of each entry. A marginal is a plain sum only if no other state shears its own."""
        shares = np.ones((len(times), len(self.order), len(self.order)))
        for t, observed in self.marginals:
            others = [k for k in self.order if k not in observed]
            fading = -np.expm1(-(((times - t) / (SMOOTHING * np.ptp(times))) ** 2) / 2)
            shares[np.ix_(range(len(times)), observed, others)] *= fading[:, None, None]
        return shares

    @cached_property
    def followed(self) -> Flags:
        """The states along which the frame moves and scales with the density."""
        return self.space.free & (self.kind != Kind.STILL)

    @cached_property
    def origin(self) -> Floats:
        """What the other states are measured from. A wall stays put only if it is that point."""
        high_or_zero = np.where(np.isfinite(self.space.high), self.space.high, 0.0)
        return np.where(np.isfinite(self.space.low), self.space.low, high_or_zero)


def shear_order(problem: Problem, authorities: Floats) -> list[int]:
    """The target's states first, for a plain marginal. Then the least actuated, to keep the input along the axes."""
    actuation = (authorities.diagonal(0, 1, 2) > 0).mean(0)
    marginals = marginals_of(problem)
    states = range(len(problem.states))
    times_left_free = [sum(k not in observed for _, observed in marginals) for k in states]
    return sorted(states, key=lambda k: (times_left_free[k], actuation[k]))


def marginals_of(problem: Problem) -> list[tuple[float, list[int]]]:
    return [(part.time, part.observed) for part in problem.conditions if 0 < len(part.observed) < len(problem.states)]


@dataclass
class Turning:
    """At each time, the rotation from the frame's axes to coordinates in which the mass has unit covariance."""

    states: list[int]
    times: Floats
    rotations: Floats

    def at(self, times: Floats) -> Floats:
        return _nearest_rotations(CubicSpline(self.times, self.rotations)(times))


def turning_of(times: Floats, paths: Floats, states: list[int]) -> Turning | None:
    """Of those states, from particles' paths as (times, particles, states). None if it would gain too little.

    At t1 the frame is upright, so that the marginal of a target's states stays a plain sum.
    """
    offsets = paths[..., states] - paths[..., states].mean(1, keepdims=True)
    spreads = offsets.mT @ offsets / paths.shape[1]
    spreads += 1e-9 * spreads[0] * np.eye(len(states))  # a flow may flatten the particles altogether
    white = offsets @ np.linalg.inv(np.linalg.cholesky(spreads)).mT
    steps = _nearest_rotations(white[:-1].mT @ white[1:])
    rotations = np.tile(np.eye(len(states)), (len(times), 1, 1))
    for k in reversed(range(len(steps))):
        rotations[k] = steps[k] @ rotations[k + 1]
    return Turning(states, times, rotations) if _travel(white @ rotations) < WORTHWHILE * _travel(white) else None


def _travel(z: Floats) -> float:
    """The length of the particles' paths, by their root mean square in each step."""
    return float(np.sqrt((np.diff(z, axis=0) ** 2).sum(2).mean(1)).sum())


def _nearest_rotations(matrices: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrices)
    rotations: Floats = left @ right
    return rotations
