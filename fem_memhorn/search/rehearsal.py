"""Flying particles along the routes, each under its own linear feedback."""

import numpy as np

from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.search.finder import Finder
from fem_memhorn.search.flow import evaluate
from fem_memhorn.search.tubes import Tube

FEWEST = 40  # particles on a route, however rare it is
LOST = 4.0  # times the usual spread of costs: a dearer particle has run away from a feedback that is only linear


@np.errstate(all="ignore")
def rehearse(finder: Finder, tubes: list[Tube], x: Floats) -> Floats:
    """The paths of particles from the points x, as (times, particles, states). Each keeps to a route from nearby."""
    flow, starts, rng = finder.flow, finder.starts, np.random.default_rng(3)
    distances = starts.distances(x)[:, [tube.start for tube in tubes]]
    chosen = (distances + 1e-6 * rng.random(distances.shape)).argmin(1)
    extra = np.arange(len(tubes)).repeat(np.maximum(FEWEST - np.bincount(chosen, minlength=len(tubes)), 0))
    x = np.vstack([x, x[distances.argsort(0)[np.arange(len(extra)) % FEWEST, extra]]])
    chosen = np.r_[chosen, extra]
    means, inputs, gains = (np.stack([getattr(tube, name) for tube in tubes], 1) for name in ("means", "v", "gains"))
    path, pushes = [x], []
    for k, dt in enumerate(flow.steps):
        sigma = evaluate(flow.problem.noise, flow.space, flow.middle(k), x, (x.shape[1], 1))
        early, late = np.sqrt(dt / 2) * (sigma @ rng.standard_normal((2, len(x), sigma.shape[-1], 1)))[..., 0]
        x = (x + early).clip(*flow.space.limits)
        v = inputs[k, chosen] + np.einsum("pij,pj->pi", gains[k, chosen], x - means[k, chosen])
        pushes.append(v.clip(*flow.limits))
        x = (flow.step(k, x, pushes[-1]) + late).clip(*flow.space.limits)
        path.append(x)
    paths = np.array(path)
    costs = flow.running_cost(paths, np.array(pushes)) + flow.terminal_cost(x)
    pulls, goals = np.array([tube.pull for tube in tubes]), np.array([tube.goal for tube in tubes])
    costs += pulls[chosen] * finder.goals.misses(paths, goals[chosen]) + finder.goals.fee(paths, goals[chosen])
    costs -= np.array([tube.cost for tube in tubes])[chosen]
    is_finite = np.isfinite(costs) & np.isfinite(x).all(1)
    low, high = np.quantile(costs[is_finite], [0.05, 0.75]) if is_finite.any() else (0, 0)
    return paths[:, is_finite & (costs <= high + LOST * (high - low))]
