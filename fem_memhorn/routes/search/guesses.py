"""The inputs from which routes are optimised: random ones at first, and then the best of a fan's."""

from dataclasses import replace

import numpy as np

from fem_memhorn.routes.search.fan import Fan, cell_numbers, cheapest_in_each, penalty_for
from fem_memhorn.routes.search.flow import Flow
from fem_memhorn.routes.search.goals import Goals
from fem_memhorn.routes.search.places import Places
from fem_memhorn.routes.search.routes import Routes
from fem_memhorn.runtime.arrays import TINY, Floats, Ints

GUESSES = 16  # random ones, and as many for each way of ranking a fan's paths
WAVES = 4  # cosines in each random one
END_CELLS = 100
END_WEIGHTS = (1, 30)  # on the cost at the end; the second finds a dip that the fan has only grazed
OBSTACLE_SAMPLES = 6  # of the state cost in each step
SHARP = 0.1  # of the state cost's range along a path: a third difference within a step that shows an obstacle


def random_guesses(flow: Flow, starts: Places, goals: Goals, move_cost: float) -> Routes:
    """Slow waves of many sizes, from each mode to each goal. The first of each pair has no input at all."""
    pair_starts, pair_goals = np.meshgrid(starts.modes, np.arange(len(goals)))
    per_pair = max(GUESSES // pair_starts.size, 2)
    widths_moved = np.tile(np.r_[0, np.geomspace(1, 30, per_pair - 1)], pair_starts.size)
    low, high = flow.limits
    sizes = np.minimum(widths_moved[:, None] * np.sqrt(move_cost / flow.duration), (high - low) / 2)
    amplitudes = np.random.default_rng(0).standard_normal((WAVES, *sizes.shape)) * sizes
    shares = (flow.times[:-1] + flow.steps / 2 - flow.times[0]) / flow.duration
    waves = np.cos(np.pi * np.outer(shares, np.arange(WAVES)))
    v = np.tensordot(waves, amplitudes, 1).clip(low, high)
    return Routes.guessed(v, pair_starts.repeat(per_pair), pair_goals.repeat(per_pair), len(flow.widths))


@np.errstate(all="ignore")
def minding_obstacles(flow: Flow, starts: Places, goals: Goals, guesses: Routes) -> Flow:
    """The flow, with more samples of the state cost if one in a step can miss something that matters."""
    if not flow.has_state_cost:
        return flow
    flown = flow.path(starts.points[guesses.starts], guesses.v)
    straight = np.linspace(flown[0, :1], goals.in_states(flown[0, 0]), len(flown))
    careful = replace(flow, samples=OBSTACLE_SAMPLES)
    costs = careful.state_cost(careful.sample_points(np.concatenate([flown, straight], axis=1)))
    bends = abs(np.diff(costs, 3, axis=1)).max(1)
    is_unresolved = bends > SHARP / 2 * np.ptp(costs, axis=1)  # against the range within its step
    matters = bends > SHARP * np.ptp(costs, axis=(0, 1))
    return careful if (is_unresolved & matters).any() else flow


def fan_guesses(flow: Flow, goals: Goals, fan: Fan, paths: Ints) -> Routes:
    """Of those paths, the best into different parts of the fan's end, for each goal."""
    end = fan.end[paths]
    states = fan.states(paths)
    halfway = states[len(states) // 2 - 1]  # paths that end alike may have gone different ways round
    cells = 2 * END_CELLS * cell_numbers(halfway, 4) + cell_numbers(end.x, END_CELLS)
    terminal_costs = np.nan_to_num(flow.terminal_cost(end.x), nan=np.inf)
    y = goals.with_stops(fan.bounds[1:].searchsorted(goals.stops)).read(states)
    is_at_end = goals.owners == len(goals.stops) - 1  # the waypoints' fixed charges are in the costs already
    per_goal = max(GUESSES // len(goals), 3)
    chosen = []
    for goal in range(len(goals)):
        misses = goals.weighted_misses(y, np.array(goal), goals.shares)
        fixed_charges = goals.weighted_misses(y, np.array(goal), goals.fixed_penalties * is_at_end)
        end_costs = terminal_costs + fixed_charges + penalty_for(goals, end.costs, misses) * misses
        for weight in END_WEIGHTS:
            ranks = end.costs + weight * end_costs
            best = _local_best(cheapest_in_each(cells, ranks), ranks, states, per_goal)
            chosen += [(path, goal) for path in paths[best]]
    chosen_paths, chosen_goals = np.unique(chosen, axis=0).T
    return Routes.guessed(fan.inputs(chosen_paths), fan.end.starts[chosen_paths], chosen_goals, len(flow.widths))


def _local_best(paths: Ints, ranks: Floats, states: Floats, count: int) -> Ints:
    """That many of the paths: those furthest from any that ranks better."""
    paths = paths[ranks[paths].argsort()]
    z = states[:, paths] / (states.std(1, keepdims=True) + TINY)
    z[-1] *= 2  # where a path ends counts for more
    z = z.swapaxes(0, 1).reshape(len(paths), -1)
    squares = (z * z).sum(1)
    distances = squares[:, None] + squares - 2 * z @ z.T
    is_better = np.tri(len(paths), k=-1, dtype=bool)
    isolation = np.where(is_better, distances, np.inf).min(1)
    merits = isolation / np.sqrt(np.arange(len(paths)) + 4)  # a poor path must lie further off
    return paths[np.argsort(-merits)[:count]]
