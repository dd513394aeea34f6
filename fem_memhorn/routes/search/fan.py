"""A fan of paths over all that the control can reach within a budget.

It is dynamic programming forward in time, and needs no box. At each leg every path branches under random
inputs, the states reached are sorted into cells, and the cheapest path into each cell goes on. Each path is a true
solution of the flow, so no cost that it reports is too low.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_memhorn.routes.search.flow import Flow
from fem_memhorn.routes.search.goals import Goals
from fem_memhorn.routes.search.routes import LEGS
from fem_memhorn.runtime.arrays import TINY, Flags, Floats, Ints

BRANCHES = 6
GENTLEST = 0.02  # of the input that spends the budget: the least change between legs
KEEPING = 0.8  # of the branches change their parent's input. The others begin from none

type Region = Callable[[float, Floats], Flags]


@dataclass(frozen=True)
class Leg:
    """Paths at the end of one leg."""

    parents: Ints  # among those of the leg before
    v: Floats
    x: Floats
    starts: Ints
    costs: Floats  # with that of the start and charges at the waypoints, and no terminal cost
    efforts: Floats
    has_left: Flags  # the region that is already known

    def within(self, budget: float) -> Ints:
        return np.flatnonzero(np.isfinite(self.costs) & (self.efforts <= budget))

    def __getitem__(self, kept: Ints) -> "Leg":
        return Leg(**{name: part[kept] for name, part in vars(self).items()})


@dataclass(frozen=True)
class Fan:
    """Its last leg holds the paths that reach the end, which may be none."""

    legs: list[Leg]
    bounds: Ints  # the steps that the legs run between

    def __len__(self) -> int:
        return len(self.end.x)

    @property
    def end(self) -> Leg:
        return self.legs[-1]

    def inputs(self, paths: Ints) -> Floats:
        """In each step."""
        return np.repeat([leg.v for leg in self._traced(paths)], np.diff(self.bounds), axis=0)

    def states(self, paths: Ints) -> Floats:
        """After each leg."""
        return np.array([leg.x for leg in self._traced(paths)])

    def _traced(self, paths: Ints) -> list[Leg]:
        traced = []
        for leg in reversed(self.legs):
            traced.append(leg[paths])
            paths = leg.parents[paths]
        return traced[::-1]


def spread_fan(
    flow: Flow,
    goals: Goals,
    starts: Floats,
    start_costs: Floats,
    budget: float,
    known: Region | None,
    rng: np.random.Generator,
) -> Fan:
    """Paths that have left the `known` region compete only with each other."""
    count = _path_count(starts.shape[1])
    low, high = flow.limits
    strongest = np.minimum(np.sqrt(2 * budget / flow.duration), high - low)
    bounds = _leg_bounds(flow, goals)
    every = np.arange(len(starts))
    no_input = np.zeros((len(starts), len(low))).clip(low, high)
    last = Leg(every, no_input, starts, every, start_costs, np.zeros(len(starts)), np.zeros(len(starts), bool))
    legs: list[Leg] = []
    for first_step, end_step in itertools.pairwise(bounds.tolist()):
        alive = last.within(budget)
        if not len(alive):
            break
        if legs:
            cells = 2 * cell_numbers(flow.space.wrap(last.x[alive]), count // BRANCHES) + last.has_left[alive]
            parents = np.resize(alive[cheapest_in_each(cells, last.costs[alive])], count)
            sizes = strongest * GENTLEST ** rng.random((count, 1))
        else:
            parents = np.resize(alive, count)
            sizes = strongest
        kept_inputs = last.v[parents] * (rng.random((count, 1)) < KEEPING)
        v = (kept_inputs + sizes * rng.standard_normal((count, len(low)))).clip(low, high)
        last = _next_leg(flow, goals, last, parents, v, range(first_step, end_step), known)
        legs.append(last)
    return Fan([*legs[:-1], last[last.within(budget)]], bounds)


def _path_count(states: int) -> int:
    """Few cover a line. From three states on, no affordable number covers the space, and the time sets the limit."""
    return min(1500 + 3500 * (states - 1), 6000)


def _leg_bounds(flow: Flow, goals: Goals) -> Ints:
    """Even legs, cut at the waypoints. With many, a path on its way out would lose its cell to one that stays."""
    even = flow.times.searchsorted(np.linspace(flow.times[0], flow.times[-1], LEGS + 1))
    is_just_after_waypoint = np.isin(even, goals.stops + 1)
    return np.union1d(even[~is_just_after_waypoint], goals.stops)


def _next_leg(flow: Flow, goals: Goals, last: Leg, parents: Ints, v: Floats, steps: range, known: Region | None) -> Leg:
    held = np.broadcast_to(v, (len(steps), *v.shape))
    path = flow.path(last.x[parents], held, steps.start)
    x = path[-1]
    costs = last.costs[parents] + flow.running_cost(path, held, steps.start)
    costs[~np.isfinite(x).all(1)] = np.inf
    for waypoint in np.flatnonzero(goals.stops[:-1] == steps.stop):
        costs += _charge(goals, int(waypoint), x, costs)
    duration = flow.times[steps.stop] - flow.times[steps.start]
    efforts = last.efforts[parents] + duration * (v * v).sum(1) / 2
    has_left = last.has_left[parents]
    if known is not None:
        has_left |= ~known(flow.times[steps.stop], np.nan_to_num(x))
    return Leg(parents, v, x, last.starts[parents], costs, efforts, has_left)


def penalty_for(goals: Goals, costs: Floats, misses: Floats) -> float:
    """A hard target's makes a small miss cost as much as the costs differ."""
    if goals.penalty is not None:
        return goals.penalty
    is_sound = np.isfinite(costs + misses)
    if not is_sound.any():
        return 0.0
    small_miss = np.quantile(misses[is_sound], 0.1)
    return float(costs[is_sound].std() / small_miss) if small_miss else 0.0


def _charge(goals: Goals, waypoint: int, x: Floats, costs: Floats) -> Floats:
    """For missing its nearest mode, so that the paths which meet it win the later cells."""
    y = x[:, None, goals.states]
    is_own = goals.owners == waypoint
    _, one_for_each_mode = np.unique(goals.modes[:, waypoint], return_index=True)
    misses = goals.weighted_misses(y, one_for_each_mode, is_own * goals.shares).min(1)
    fixed_charges = goals.weighted_misses(y, one_for_each_mode, is_own * goals.fixed_penalties).min(1)
    return np.nan_to_num(penalty_for(goals, costs, misses) * misses + fixed_charges, nan=np.inf, posinf=np.inf)


def cell_numbers(x: Floats, cells: int) -> Ints:
    """On about that many cells, which follow the points' correlations, and grow toward their outliers."""
    offsets = x - np.median(x, axis=0)
    bulk = 3 * np.median(abs(offsets), axis=0) + 1e-9 * abs(x).max(0) + TINY
    z = np.arcsinh(offsets / bulk)
    sizes, directions = np.linalg.eigh(z.T @ z)
    z = z @ directions[:, sizes > 1e-10 * sizes[-1]]  # along the principal axes that are more than round-off
    if not z.size:
        return np.zeros(len(x), np.int64)
    along_axis = round(1.15 * cells ** (1 / z.shape[1]))  # a round cloud leaves the corners empty
    shares = (z - z.min(0)) / (np.ptp(z, axis=0) * (1 + 1e-9) + TINY)  # below one
    numbers: Ints = (shares * along_axis).astype(np.int64) @ along_axis ** np.arange(z.shape[1])
    return numbers


def cheapest_in_each(cells: Ints, costs: Floats) -> Ints:
    order = costs.argsort()
    _, firsts = np.unique(cells[order], return_index=True)
    return order[firsts]
