"""The slope of S beyond a frame's open ends.

Where the mass would flow out, S goes on falling if it falls and never rises, so leaving is not rewarded. The slope is
found once for each stage, from the stage solved before it, and is then taken as given. That makes the end monotone.
"""

import numpy as np

from fem_memhorn.frame.operator.terms import Terms
from fem_memhorn.runtime.arrays import TINY, Flags, Floats, Ints
from fem_memhorn.runtime.compiled import vectorised

PASSES = 3  # over the ends that meet in a corner


def sides(marked: Flags, counts: Ints) -> Floats:
    """For each axis and node: −1 on its low end and 1 on its high end, if these are `marked`."""
    found = np.zeros((len(counts), *counts))
    for k, ends in enumerate(marked):
        np.moveaxis(found[k], k, -1)[..., [0, -1]] = ends * [-1, 1]
    return found.reshape(len(counts), -1)


class OpenEnds:
    """`sides` is ±1 for each axis and node on an open end. There the stencils give the inner slope's half.

    The rim is all the nodes on any such end. Slopes on the rim have a row for each axis; slopes beyond it are a flat
    list, with one for each face that a node has on an end.
    """

    def __init__(self, sides: Floats) -> None:
        self._rim = np.flatnonzero(sides.any(0))
        self._sides = np.ascontiguousarray(sides[:, self._rim])
        self._is_face = self._sides != 0
        self.faces = int(self._is_face.sum())

    def slopes_beyond(self, rim_slopes: Floats, terms: Terms, limits: Floats) -> Floats:
        slopes: Floats = _slopes_beyond(self._rim, self._sides, rim_slopes, terms, limits)
        return slopes[self._is_face]

    def complete(self, differences: Floats, beyond: Floats, spacings: Floats) -> Floats:
        """Add the outer half to the three differences, in place. Gives the slopes on the rim, from the inner half."""
        slopes: Floats = _complete(self._rim, self._sides, beyond, spacings, differences)
        return slopes


@vectorised
def _complete(nodes: Ints, sides: Floats, beyond: Floats, spacings: Floats, differences: Floats) -> Floats:
    inner = np.empty(sides.shape)
    face = 0
    for k in range(len(sides)):
        for place, node in enumerate(nodes):
            side = sides[k, place]
            inner[k, place] = differences[k, 0, node] * (1 + abs(side))
            if side != 0:
                slope = beyond[face]
                differences[k, 0, node] += slope / 2
                differences[k, 1, node] += side * slope / 2
                differences[k, 2, node] += side * slope / spacings[k, node]
                face += 1
    return inner


@vectorised
def _slopes_beyond(nodes: Ints, sides: Floats, inner: Floats, terms: Terms, limits: Floats) -> Floats:
    """Of S′: the inner slope, lowered until the input holds the mass back, but no further than makes S level."""
    inputs = terms.inputs
    n, m = inputs.shape[:2]
    slopes = inner.copy()
    unlimited = np.empty(m)  # the best control, if it had no limits
    for place, node in enumerate(nodes):
        column = node if inputs.shape[2] > 1 else 0
        for j in range(m):
            unlimited[j] = terms.push[j, node]
            for k in range(n):
                unlimited[j] += inputs[k, j, column] * slopes[k, place]
        for turn in range(PASSES * n):
            k = turn % n
            side = sides[k, place]
            if side == 0:
                continue
            speed = terms.drift[k, node]
            authority = TINY
            for j in range(m):
                speed += inputs[k, j, column] * min(max(unlimited[j], limits[j, 0]), limits[j, 1])
                authority += inputs[k, j, column] ** 2
            holding = side * (slopes[k, place] - speed / authority)
            level = -max(side * terms.reference_slope[k, node], 0.0)
            slope = side * min(max(holding, level), side * inner[k, place])
            for j in range(m):
                unlimited[j] += inputs[k, j, column] * (slope - slopes[k, place])
            slopes[k, place] = slope
    return slopes
