"""Looking beyond a solved region for routes on which some of the mass would do better."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fem_memhorn.routes.search.fan import Region
from fem_memhorn.routes.search.finder import NEGLIGIBLE_LOG, ROUGHNESS, Finder
from fem_memhorn.routes.search.tubes import Tube
from fem_memhorn.runtime.arrays import Floats

MOST_EXTRAPOLATED = 0.5  # of a route's cost; its slope in the start says nothing about a larger change


@dataclass
class Solved:
    """What a grid claims."""

    region: Region
    start_value: Callable[[Floats], Floats]  # S(t0)
    multiplier: Callable[[Floats], float]  # summed over the conditions, from a path's states at their times
    cost: float


def challenge(finder: Finder, solved: Solved, x: Floats, seed: int) -> tuple[list[Tube], float]:
    """The routes beyond the region that would draw mass, and the cost that they would save. x is drawn from the start.

    A route's cost is only rough. So where one inside the region joins the same places, the two are compared.
    """
    lam = finder.lam
    start_values = solved.start_value(finder.starts.points)
    inside, outside = finder.look_beyond(solved.region, -start_values, seed)

    def excess(tube: Tube) -> float:
        """Over what the grid says that its start pays."""
        reward = solved.multiplier(tube.means[finder.goals.stops])
        return float(tube.cost - tube.miss_cost - reward + start_values[tube.start])

    def yardstick(tube: Tube) -> Tube | None:
        """The best route inside between the same places, if the grid bears out its cost."""
        if finder.slack[tube.start]:  # routes that may keep a miss do not join the same places
            return None
        alike = [other for other in inside if other.start == tube.start and other.goal == tube.goal]
        best = min(alike, key=excess, default=None)
        return best if best is not None and excess(best) < ROUGHNESS * abs(solved.cost) + 2 * lam else None

    nearest_start = finder.starts.nearest(x)
    savings = np.zeros(len(x))
    rivals = []
    for tube in outside:
        is_own = nearest_start == tube.start
        inner = yardstick(tube)
        if inner is None:  # it speaks only for the mass about its own start
            advantages = np.full(is_own.sum(), -excess(tube))
            mass_about_start = np.exp(-finder.starts.rarities[tube.start] / 2)
            weight = min(mass_about_start / max(is_own.mean(), 1e-9), 1)
        else:
            extrapolated = (x[is_own] - tube.means[0]) @ (tube.slopes[0] - inner.slopes[0])
            most = MOST_EXTRAPOLATED * abs(inner.cost - finder.memory.least_cost)
            advantages = excess(inner) - excess(tube) + np.minimum(extrapolated, most)
            weight = 1.0
        # Noise shares the mass between two routes by a softmax of their costs over λ.
        savings[is_own] = np.fmax(savings[is_own], weight * lam * np.logaddexp(0, advantages / lam))
        share_drawn = weight * expit(advantages / lam).sum() / len(x)
        if share_drawn > np.exp(-NEGLIGIBLE_LOG):
            rivals.append(tube)
    return rivals, float(savings.mean())
