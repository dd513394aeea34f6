"""The slope of S beyond a frame's open ends.

Where the mass would flow out, S goes on falling if it falls and never rises, so leaving is not rewarded. The slope is
found once for each stage, from the stage solved before it, and is then taken as given. That makes the end monotone.
"""

from pathlib import Path

import numpy as np

from fem_memhorn.frame.operator.terms import Terms
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.compiled import vectorised
from fem_memhorn.storage.history import History

PASSES = 3  # over the ends that meet in a corner


class OpenEnds:
    """`sides` is ±1 for each axis and node on an open end. There the stencils give the inner slope's half."""

    def __init__(self, sides: Floats, stages: int, scratch: Path) -> None:
        self._rim = np.flatnonzero(sides.any(0))
        self._sides = np.ascontiguousarray(sides[:, self._rim])
        self._inner = np.zeros(self._sides.shape)
        self._beyond, self._stage = np.zeros(self._sides.shape), -1
        self._is_face = self._sides != 0
        self.slopes = History(stages, int(self._is_face.sum()), scratch)

    def find(self, stage: int, differences: Floats, terms: Terms, limits: Floats) -> None:
        if stage >= self._stage:  # a sweep begins
            self._inner[:] = differences[:, 0, self._rim] * (1 + self._is_face)
        fields = (terms.drift, terms.push, terms.inputs, terms.reference_slope, limits)
        self._beyond, self._stage = _slopes_beyond(self._rim, self._sides, self._inner, *fields), stage
        self.slopes[stage] = self._beyond[self._is_face]

    def complete(self, stage: int, differences: Floats, spacings: Floats) -> None:
        if stage != self._stage:
            self._beyond[self._is_face], self._stage = self.slopes[stage], stage
        _complete(self._rim, self._sides, self._beyond, spacings, differences, self._inner)


@vectorised
def _complete(nodes: Ints, sides: Floats, beyond: Floats, spacings: Floats, differences: Floats, inner: Floats) -> None:
    """Note the inner slopes. Then add the outer half to the first difference, the damping and the second difference."""
    for k in range(len(sides)):
        for place, node in enumerate(nodes):
            side, slope = sides[k, place], beyond[k, place]
            inner[k, place] = differences[k, 0, node] * (1 + abs(side))
            if side != 0:
                differences[k, 0, node] += slope / 2
                differences[k, 1, node] += side * slope / 2
                differences[k, 2, node] += side * slope / spacings[k, node]


@vectorised
def _slopes_beyond(
    nodes: Ints,
    sides: Floats,
    inner: Floats,
    drift: Floats,
    push: Floats,
    inputs: Floats,
    reference_slope: Floats,
    limits: Floats,
) -> Floats:
    """Of S′: the inner slope, lowered until the input holds the mass back, but no further than makes S level."""
    n, m = inputs.shape[:2]
    found, wish = np.empty((n, len(nodes))), np.empty(m)
    for place, node in enumerate(nodes):
        column, slopes = node if inputs.shape[2] > 1 else 0, found[:, place]
        for k in range(n):
            slopes[k] = inner[k, place]
        for j in range(m):
            wish[j] = push[j, node]
            for k in range(n):
                wish[j] += inputs[k, j, column] * slopes[k]
        for turn in range(PASSES * n):
            k = turn % n
            side, speed, authority = sides[k, place], drift[k, node], 1e-300
            if side == 0:
                continue
            for j in range(m):
                speed += inputs[k, j, column] * min(max(wish[j], limits[j, 0]), limits[j, 1])
                authority += inputs[k, j, column] ** 2
            holding = side * (slopes[k] - speed / authority)
            level = -max(side * reference_slope[k, node], 0.0)
            slope = side * min(max(holding, level), side * inner[k, place])
            for j in range(m):
                wish[j] += inputs[k, j, column] * (slope - slopes[k])
            slopes[k] = slope
    return found
