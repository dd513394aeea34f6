"""Turning a frame with the mass, so that humps do not travel across its nodes."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from fem_memhorn.arrays import Floats

WORTHWHILE = 0.6  # turning brings mixed derivatives, so it must leave at most this share of the mass's travel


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
    white = offsets @ np.linalg.inv(np.linalg.cholesky(spreads + 1e-9 * spreads[0] * np.eye(len(states)))).mT
    rotations = np.tile(np.eye(len(states)), (len(times), 1, 1))
    for k, step in reversed(list(enumerate(_nearest_rotations(white[:-1].mT @ white[1:])))):
        rotations[k] = step @ rotations[k + 1]
    return Turning(states, times, rotations) if _travel(white @ rotations) < WORTHWHILE * _travel(white) else None


def _travel(z: Floats) -> float:
    return float(np.sqrt((np.diff(z, axis=0) ** 2).sum(2).mean(1)).sum())


def _nearest_rotations(matrices: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrices)
    rotations: Floats = left @ right
    return rotations
