"""An incomplete factorisation of the first-order upwind twin of I − step K′, on this rank's nodes."""

import numpy as np

from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.compiled import unsigned, vectorised

# At the shortest wave the sixth-order stencils are this strong against the first-order ones, roughly.
DAMPING = 0.4
DIFFUSION = 1.25


class Upwind:
    """(D − L) D⁻¹ (D − U), with the diagonal D that matches the twin's own."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        size = int(np.prod(shape))
        self._strides = np.array([np.prod(shape[k + 1 :]) for k in range(len(shape))], np.int64)
        self._line = shape[-1]
        self._has = np.ones((2, len(shape), *shape), np.int8)  # a neighbour below, and above
        for k in range(len(shape)):
            np.moveaxis(self._has[0, k], k, 0)[0] = 0
            np.moveaxis(self._has[1, k], k, 0)[-1] = 0
        self._has = self._has.reshape(2, len(shape), size)
        self._rates = np.zeros(self._has.shape, np.float32)  # of jumps to those neighbours
        self._pivots = np.ones(size)

    def factorise(self, weights: Floats, spacings: Floats, step: float, transposed: bool) -> None:
        _jump_rates(weights, spacings, step, self._has, self._rates, self._pivots)
        _factorise(self._rates, self._strides, self._line, self._pivots, transposed)

    def solve(self, right: Floats, out: Floats) -> None:
        _substitute(self._rates, self._strides, self._line, self._pivots, right, out)


@vectorised
def _jump_rates(weights: Floats, spacings: Floats, step: float, has: Ints, rates: Floats, diagonal: Floats) -> None:
    diagonal[:] = 1
    for k in range(len(weights)):
        flow = weights[k, 0]
        damping = weights[k, 1]
        spread = weights[k, 2]
        h = spacings[k]
        down = rates[0, k]
        up = rates[1, k]
        has_down = has[0, k]
        has_up = has[1, k]
        for i in range(len(h)):
            per_cell = 1 / h[i]
            both = max(DAMPING * damping[i] + DIFFUSION * spread[i] * per_cell, abs(flow[i]) / 2)
            below = step * per_cell * (both - flow[i] / 2)
            above = step * per_cell * (both + flow[i] / 2)
            down[i] = below * has_down[i]
            up[i] = above * has_up[i]
            diagonal[i] += down[i] + up[i]


@vectorised
def _factorise(rates: Floats, strides: Ints, line: int, pivots: Floats, transposed: bool) -> None:
    """Leaves the reciprocals of D in `pivots`, and the rates divided by D.

    No rate is negative, and the twin's diagonal is 1 more than their sum. So no entry of D falls below 1.
    """
    n = len(strides)
    if transposed:
        for k in range(n):
            down = rates[0, k, strides[k] :]
            up = rates[1, k]
            for i in range(len(down)):
                reverse = down[i]
                down[i] = up[i]
                up[i] = reverse
    for start in range(0, len(pivots), line):
        first = unsigned(start)
        for k in range(n - 1):
            if start >= strides[k]:
                before = unsigned(start - strides[k])
                for i in range(unsigned(line)):
                    pivots[first + i] -= pivots[before + i] * rates[0, k, first + i] * rates[1, k, before + i]
        carried = 0.0
        for node in range(first, first + unsigned(line)):
            pivots[node] = 1 / (pivots[node] - rates[0, n - 1, node] * carried)
            carried = rates[1, n - 1, node] * pivots[node]
    for side in range(2):
        for k in range(n):
            scaled = rates[side, k]
            for i in range(len(pivots)):
                scaled[i] *= pivots[i]


@vectorised
def _substitute(rates: Floats, strides: Ints, line: int, pivots: Floats, right: Floats, out: Floats) -> None:
    """Up through the nodes and then down. Each line takes in its finished neighbours, and is then run along."""
    n = len(strides)
    size = len(out)
    for i in range(size):
        out[i] = pivots[i] * right[i]
    for side in range(2):
        for start in range(0, size, line):
            first = size - line - start if side else start
            for k in range(n - 1):
                if start >= strides[k]:
                    own = unsigned(first)
                    done = unsigned(first + strides[k] if side else first - strides[k])
                    for i in range(unsigned(line)):
                        out[own + i] += rates[side, k, own + i] * out[done + i]
            carried = 0.0
            for step in range(line):
                node = unsigned(first + (line - 1 - step if side else step))
                carried = out[node] + rates[side, n - 1, node] * carried
                out[node] = carried
