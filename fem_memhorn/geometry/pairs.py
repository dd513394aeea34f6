"""Sums over all pairs of many points, in work that grows only as their number.

A kernel K(x, y) is replaced by its cross approximation K(x, J) K(I, J)⁻¹ K(I, y), on a few pivots I and J.
"""

from collections.abc import Callable

import numpy as np

from fem_memhorn.runtime.arrays import Floats, Ints

CANDIDATES = (96, 256, 640)  # for pivots, tried in turn until at most half of them are needed
TESTS = 24  # points at which the whole sum is taken, to measure the error

type Kernel = Callable[[Floats], Floats]  # from rows that hold two points side by side


class PairSums:
    """For one scalar kernel on the points x, whose `masses` say where accuracy matters."""

    def __init__(
        self, kernel: Kernel, x: Floats, masses: Floats, tolerance: float, tries: int = len(CANDIDATES)
    ) -> None:
        self._kernel = kernel
        self._x = x
        self._masses = masses
        self._right: Floats | None = None
        self.meets_tolerance = True
        fewest = CANDIDATES[0]
        entries_with_pivots = fewest**2 + fewest * len(x)  # their own table, and the pivots' rows and columns
        if len(x) ** 2 <= entries_with_pivots:
            self._left = self._table(x, x)
            return
        for count in CANDIDATES[:tries]:
            among_the_mass = _by_mass(masses, 2 * count // 3)
            anywhere = _by_mass(np.ones(len(x)), count // 3)
            some = x[np.union1d(among_the_mass, anywhere)]
            table = self._table(some, some)
            rows, columns = _pivots(table, tolerance, count // 2)
            self.meets_tolerance = len(rows) < len(some) // 2
            if self.meets_tolerance or count > len(x):
                break
        self._core = table[np.ix_(rows, columns)]
        self._left = self._table(x, some[columns])
        self._right = self._table(some[rows], x)

    def over_second(self, weights: Floats) -> Floats:
        """Σ_j K(x_i, x_j) w_j."""
        return self._left @ (weights if self._right is None else np.linalg.solve(self._core, self._right @ weights))

    def over_first(self, weights: Floats) -> Floats:
        """Σ_i w_i K(x_i, x_j)."""
        sums = weights @ self._left
        return sums if self._right is None else np.linalg.solve(self._core.T, sums) @ self._right

    def error(self, sums: Floats) -> float:
        """Of `over_second(masses)`: its mean size, where the mass is."""
        if self._right is None:
            return 0.0
        some = _by_mass(self._masses, TESTS, skipped=max(CANDIDATES))  # the pivots themselves have no error
        return float(abs(self._table(self._x[some], self._x) @ self._masses - sums[some]).mean())

    def _table(self, first: Floats, second: Floats) -> Floats:
        n = first.shape[1]
        both = np.empty((2 * n, len(first), len(second)))
        both[:n] = first.T[:, :, None]
        both[n:] = second.T[:, None]
        if not both.size:
            return both[0]
        values = self._kernel(both.reshape(2 * n, -1).T)
        return np.broadcast_to(values, both[0].size).reshape(len(first), len(second))


def _by_mass(masses: Floats, count: int, skipped: int = 0) -> Ints:
    """At shares that follow the golden ratio, since even ones would fall in step with a lattice's rows."""
    sums = np.maximum(masses, 0).cumsum()
    shares = (skipped + np.arange(1, count + 1)) * 0.6180339887 % 1
    found: Ints = sums.searchsorted(sums[-1] * shares)
    return found


def _pivots(table: Floats, tolerance: float, most: int) -> tuple[list[int], list[int]]:
    """Of Gaussian elimination that always takes the largest entry, until that is a small share of the usual one."""
    rest = table.copy()
    enough = max(tolerance * abs(table).mean(), 1e-12 * abs(table).max())
    rows: list[int] = []
    columns: list[int] = []
    while len(rows) < most:
        i, j = divmod(int(abs(rest).argmax()), len(rest))
        if abs(rest[i, j]) <= enough:
            break
        rest -= np.outer(rest[:, j], rest[i] / rest[i, j])
        rows.append(i)
        columns.append(j)
    return rows, columns
