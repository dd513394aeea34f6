"""Many routes at once."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fem_memhorn.runtime.arrays import Flags, Floats, Ints

ALIKE = 0.04  # of the range of all routes; two that stay this close, or within a width, are one
LEGS = 8  # into which a route is cut, to compare it or to branch it

ALONG_PATH = ("x", "v", "gains")
PER_ROUTE = ("starts", "goals", "penalties", "costs")


@dataclass
class Routes:
    """Arrays along a path have the times on their first axis, and the routes on their second."""

    x: Floats
    v: Floats
    gains: Floats  # of v on a deviation from x
    starts: Ints
    goals: Ints
    penalties: Floats  # the weight of a miss
    costs: Floats  # without what that penalty adds

    @classmethod
    def guessed(cls, v: Floats, starts: Ints, goals: Ints, states: int) -> "Routes":
        """From their inputs alone: not yet flown or costed, and with no feedback."""
        x = np.zeros((len(v) + 1, len(starts), states))
        gains = np.zeros((*v.shape, states))
        return cls(x, v, gains, starts, goals, penalties=np.zeros(len(starts)), costs=np.zeros(len(starts)))

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, kept: Ints | Flags | slice) -> "Routes":
        parts = {name: getattr(self, name)[:, kept] for name in ALONG_PATH}
        parts |= {name: getattr(self, name)[kept] for name in PER_ROUTE}
        return Routes(**parts)

    def __setitem__(self, places: Ints, routes: "Routes") -> None:
        for name in ALONG_PATH:
            getattr(self, name)[:, places] = getattr(routes, name)
        for name in PER_ROUTE:
            getattr(self, name)[places] = getattr(routes, name)

    def __add__(self, other: "Routes") -> "Routes":
        parts = {name: np.hstack([getattr(self, name), getattr(other, name)]) for name in ALONG_PATH + PER_ROUTE}
        return Routes(**parts)

    def restarted(self, starts: Ints) -> "Routes":
        """Each of the routes, as a guess for each of those starts."""
        copies = self[np.arange(len(self)).repeat(len(starts))]
        return dataclasses.replace(copies, starts=np.tile(starts, len(self)))

    def least_between_same_places(self, values: Floats) -> Floats:
        """For each route, the least value among those with its start and its goal."""
        least: Floats = np.where(self._join_same_places(), values, np.inf).min(1, initial=np.inf)
        return least

    def are_distinct(self, ranks: Floats, widths: Floats) -> Flags:
        """False where a route of lower rank runs much the same way between the same places."""
        x = self.x[np.linspace(0, len(self.x) - 1, LEGS + 1).astype(int)[1:]]
        extents = np.ptp(x[:, ranks <= np.median(ranks)], axis=(0, 1))  # of the better half, which has not run off
        z = (x / np.maximum(widths, ALIKE * extents)).swapaxes(0, 1).reshape(len(self), -1)
        is_alike = self._join_same_places()
        first, second = np.nonzero(is_alike)
        is_alike[first, second] = abs(z[first] - z[second]).max(1) < 1
        places = ranks.argsort(kind="stable").argsort()
        return ~(is_alike & (places[:, None] > places)).any(1)

    def _join_same_places(self) -> Flags:
        same: Flags = (self.starts[:, None] == self.starts) & (self.goals[:, None] == self.goals)
        return same
