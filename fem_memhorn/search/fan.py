"""A fan of paths over all that the control can reach within a budget.

It is dynamic programming forward in time, and needs no box. At each leg every path branches under random
inputs, the states reached are sorted into cells, and the cheapest path into each cell goes on. Each path is a true
solution of the flow, so no cost that it reports is too low.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_memhorn.runtime.arrays import Flags, Floats, Ints
from fem_memhorn.search.flow import Flow
from fem_memhorn.search.goals import Goals

LEGS = 8  # with more, a path that is on its way out would lose its cell to one that stays
PATHS = {1: 1500, 2: 5000, 3: 6000, 4: 6000}  # by the number of states
BRANCHES = 6
GENTLEST = 0.02  # of the input that spends the budget: the least change between legs

type Region = Callable[[float, Floats], Flags]


@dataclass
class Fan:
    """The paths that reach the end."""

    ends: Floats
    costs: Floats  # with the handicap of the start and charges at the waypoints, and no terminal cost
    starts: Ints
    has_left: Flags  # the region that is already known
    legs: list[tuple[Ints, Floats, Floats]]  # each path's parent, input and state
    bounds: Ints  # the steps that the legs run between

    def history(self, paths: Ints) -> tuple[Floats, Floats]:
        """Their inputs in each step, and their states after each leg."""
        inputs, states = [], []
        for parents, v, x in reversed(self.legs):
            inputs.append(v[paths])
            states.append(x[paths])
            paths = parents[paths]
        return np.repeat(inputs[::-1], np.diff(self.bounds), axis=0), np.array(states[::-1])


def spread_fan(
    flow: Flow,
    goals: Goals,
    starts: Floats,
    handicaps: Floats,
    budget: float,
    known: Region | None,
    rng: np.random.Generator,
) -> Fan:
    """Paths that have left the `known` region compete only with each other."""
    count, (low, high) = PATHS[starts.shape[1]], flow.limits
    strongest = np.minimum(np.sqrt(2 * budget / np.ptp(flow.times)), high - low)
    bounds = flow.times.searchsorted(np.linspace(flow.times[0], flow.times[-1], LEGS + 1))
    bounds = np.union1d(bounds[~np.isin(bounds, goals.stops + 1)], goals.stops)
    origins = np.arange(len(starts))
    x, v, costs = starts, np.zeros((len(starts), len(low))).clip(low, high), handicaps
    effort, has_left = np.zeros(len(x)), np.zeros(len(x), bool)
    legs: list[tuple[Ints, Floats, Floats]] = []
    for first, last in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
        alive = np.flatnonzero(np.isfinite(costs) & (effort <= budget))
        if not len(alive):
            break
        cells = 2 * cell_numbers(flow.space.wrap(x[alive]), count // BRANCHES) + has_left[alive]
        parents = np.resize(alive[cheapest_in_each(cells, costs[alive])] if legs else alive, count)
        sizes = GENTLEST ** rng.random((count, 1)) if legs else 1.0
        v = v[parents] * (rng.random((count, 1)) < 0.8) + strongest * sizes * rng.standard_normal((count, len(low)))
        v, path = v.clip(low, high), [x[parents]]
        for k in range(first, last):
            path.append(flow.step(k, path[-1], v))
        x, origins = path[-1], origins[parents]
        costs = costs[parents] + flow.running_cost(np.array(path), np.broadcast_to(v, (last - first, *v.shape)), first)
        costs[~np.isfinite(x).all(1)] = np.inf
        for waypoint in np.flatnonzero(goals.stops[:-1] == last):
            costs += _charge(goals, int(waypoint), x, costs)
        effort = effort[parents] + (flow.times[last] - flow.times[first]) * (v * v).sum(1) / 2
        has_left = has_left[parents] | (known is not None and ~known(flow.times[last], np.nan_to_num(x)))
        legs.append((parents, v, x))
    is_alive = np.isfinite(costs) & (effort <= budget) & (len(legs) == len(bounds) - 1)
    legs[-1] = legs[-1][0][is_alive], v[is_alive], x[is_alive]
    return Fan(x[is_alive], costs[is_alive], origins[is_alive], has_left[is_alive], legs, bounds)


def pull_for(goals: Goals, costs: Floats, misses: Floats) -> float:
    """A hard target's makes a usual miss cost as much as the costs differ."""
    is_sound = np.isfinite(costs + misses)
    if goals.penalty is not None or not is_sound.any():
        return goals.penalty or 0.0
    return float(costs[is_sound].std() / (np.quantile(misses[is_sound], 0.1) or np.inf))


def _charge(goals: Goals, waypoint: int, x: Floats, costs: Floats) -> Floats:
    """For missing its nearest mode, so that the paths which meet it win the later cells."""
    y, own = x[:, None, goals.states], goals.owners == waypoint
    every = np.unique(goals.modes[:, waypoint], return_index=True)[1]
    misses, fees = (goals.weighted_misses(y, every, own * part).min(1) for part in (goals.pulled, goals.fees))
    return np.nan_to_num(pull_for(goals, costs, misses) * misses + fees, nan=np.inf, posinf=np.inf)


def cell_numbers(x: Floats, cells: int) -> Ints:
    """On about that many cells, which follow the points' correlations, and grow toward their outliers."""
    offsets = x - np.median(x, axis=0)
    z = np.arcsinh(offsets / (3 * np.median(abs(offsets), axis=0) + 1e-9 * abs(x).max(0) + 1e-300))
    sizes, directions = np.linalg.eigh(z.T @ z)
    z = z @ directions[:, sizes > 1e-10 * sizes[-1]]
    if not z.size:
        return np.zeros(len(x), np.int64)
    count = round(1.15 * cells ** (1 / z.shape[1]))  # a round cloud leaves the corners empty
    indices = ((z - z.min(0)) / (np.ptp(z, axis=0) * (1 + 1e-9) + 1e-300) * count).astype(np.int64)
    numbers: Ints = indices @ count ** np.arange(z.shape[1])
    return numbers


def cheapest_in_each(cells: Ints, costs: Floats) -> Ints:
    order = costs.argsort()
    cheapest: Ints = order[np.unique(cells[order], return_index=True)[1]]
    return cheapest
