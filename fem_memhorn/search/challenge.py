"""Looking beyond a solved region for routes on which some of the mass would do better."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.search.fan import Region
from fem_memhorn.search.finder import Finder
from fem_memhorn.search.tubes import Tube

TRUSTED = 0.1  # of the cost: a route inside the region that is further above the solved cost is no yardstick
MOST_TILT = 0.5  # of a route's cost; its slope in the start says nothing about a larger change
LEAST_SHARE = 1e-4  # of the mass, for a route to be worth holding


@dataclass
class Solved:
    """What a grid claims."""

    region: Region
    start_value: Callable[[Floats], Floats]  # S(t0)
    multiplier: Callable[[Floats], float]  # summed over the conditions, from a path's states at their times
    cost: float


def challenge(finder: Finder, solved: Solved, x: Floats, lam: float, seed: int) -> tuple[list[Tube], float]:
    """The routes beyond the region that would draw mass, and the cost that they would save. x is drawn from the start.

    A route's cost is only rough. So where one inside the region joins the same places, the two are compared.
    """
    starts = finder.starts
    start_values = solved.start_value(starts.points)
    inside, outside = finder.look_beyond(solved.region, -start_values, seed)
    nearest, gains, rivals = starts.nearest(x), np.zeros(len(x)), []

    def excess(tube: Tube) -> float:
        reward = solved.multiplier(tube.means[finder.goals.stops])
        return float(tube.cost - tube.miss_cost - reward + start_values[tube.start])

    for tube in outside:
        is_own = nearest == tube.start
        twin = min((t for t in inside if (t.start, t.goal) == (tube.start, tube.goal)), key=excess, default=None)
        # Routes that may keep a miss do not join the same places.
        if twin is not None and not finder.slack[tube.start] and excess(twin) < TRUSTED * abs(solved.cost) + 2 * lam:
            tilt = (x[is_own] - tube.means[0]) @ (tube.slopes[0] - twin.slopes[0])
            lead = excess(twin) - excess(tube) + np.minimum(tilt, MOST_TILT * abs(twin.cost - finder.least))
            weight = 1.0
        else:  # it speaks only for the mass about its own start
            lead = np.full(is_own.sum(), -excess(tube))
            weight = min(np.exp(-starts.rarities[tube.start] / 2) / max(is_own.mean(), 1e-9), 1)
        gains[is_own] = np.fmax(gains[is_own], weight * lam * np.logaddexp(0, lead / lam))
        if weight * expit(lead / lam).sum() > LEAST_SHARE * len(x):
            rivals.append(tube)
    return rivals, float(gains.mean())
