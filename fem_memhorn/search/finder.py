"""Finding the routes between all parts of the start and all modes of the target.

Trajectory optimisation from random inputs gives the first routes. Their cost bounds the effort that any rival can
spend, and a fan of paths covers what that effort reaches. The best paths to each part of its end are optimised too.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.search.descent import Descent, least_between_same_places
from fem_memhorn.search.fan import Fan, Region, cell_numbers, cheapest_in_each, pull_for, spread_fan
from fem_memhorn.search.flow import Flow
from fem_memhorn.search.goals import Goals
from fem_memhorn.search.routes import Places, Routes
from fem_memhorn.search.tubes import Tube, tubes_of

RANDOM_GUESSES, WAVES = 16, 4
RIVAL_LAMBDAS = 8  # e⁻⁸ of the mass no longer matters
RIVAL_SHARE = 0.1  # of what its cost is above the least, since a route's cost leaves out much of what the noise does
SPARE_LAMBDAS = 16  # of effort, beyond what a rival could repay
MOST_FANS = 3
FINALISTS = 14  # for each way of ranking the fan's paths
END_CELLS = 100
END_WEIGHTS = (1, 30)  # on the cost at the end; the second finds a dip that the fan has only grazed
FURTHER = (1, 2, 4, 8)  # times the fan's own width: where the costs are probed for deeper dips
PROBE_ROUNDS = 4
SHARED = 5  # of the routes from one start, the best few are tried from all the others
ROUGH_SAMPLES = 6
SHARP = 0.1  # of the state cost's range along a path: a third difference within a step that shows an obstacle


@dataclass
class Reach:
    """How far the search has gone."""

    effort: float
    low: Floats
    high: Floats
    paths: int = 0
    optimised: int = 0


class Finder:
    """It is seeded, and runs on one rank. `known` holds every locally cheapest route found so far."""

    def __init__(self, flow: Flow, starts: Places, goals: Goals, lam: float, move_cost: float) -> None:
        self.flow, self.starts, self.goals, self._lam, self._move_cost = flow, starts, goals, lam, move_cost
        self.reach = Reach(0.0, starts.points.min(0), starts.points.max(0))
        # Mass from a tail stays in the tails. Bending it to a waypoint's mode, soon after, would take a wild route.
        self.slack = starts.rarities / 2 * sum(waypoint.is_hard for waypoint in flow.problem.waypoints)
        self._descent = Descent(flow, goals, starts.points, move_cost, self.slack)
        self.least = np.inf  # the lowest state and terminal cost that any route could pay
        self.known = self._random_guesses(np.random.default_rng(0))

    @np.errstate(all="ignore")
    def search(self) -> list[Tube]:
        """The routes that may carry mass."""
        rng, guesses = np.random.default_rng(1), self.known
        self._look_for_obstacles(guesses)
        self.known = guesses[:0]
        self._learn(guesses)
        for _ in range(MOST_FANS):
            effort, handicaps = self._effort(), -self._best_from_each_start()
            self._learn(self._finalists(self._fan(handicaps, effort, None, rng)))
            if len(self.known) and effort / 4 < self._effort() < 1.5 * effort:
                break
        return self._rivals()

    @np.errstate(all="ignore")
    def look_beyond(self, region: Region, costs_to_go: Floats, seed: int) -> tuple[list[Tube], list[Tube]]:
        """The locally cheapest routes within a region, and those that leave it. The starts have those costs to go."""
        effort = self._effort()
        if self.goals.penalty == 0:  # with no target, the solved costs bound the effort too
            effort = max(effort, costs_to_go.max() - self.least + SPARE_LAMBDAS * self._lam)
        fan = self._fan(-costs_to_go, effort, region, np.random.default_rng([2, seed]))
        self._learn(self._finalists(fan, fan.has_left))
        is_inside = np.all([region(t, x) for t, x in zip(self.flow.times, self.known.x, strict=True)], axis=0)
        return tubes_of(self._descent, self.known[is_inside]), tubes_of(self._descent, self.known[~is_inside])

    @np.errstate(all="ignore")
    def costs_between(self, starts: Floats, condition: int, points: Floats) -> Floats:
        """Of the routes from each start through each point then, that the best one bends into; NaN if none arrives."""
        every, best = np.arange(len(starts)), self.known[self._descent.totals(self.known).argsort()[:1]]
        goals = self.goals.moved(best.goals.repeat(len(points)), condition, points)
        descent = Descent(self.flow, goals, starts, self._move_cost, np.zeros(len(starts)))
        routes = descent(dataclasses.replace(best.restarted(every), goals=every), self._margin)
        costs, arrives = np.full(len(starts), np.nan), goals.misses(routes.x, routes.goals) < 1
        costs[routes.starts] = np.where(arrives | (goals.penalty is not None), descent.totals(routes), np.nan)
        return costs

    def _rivals(self) -> list[Tube]:
        tubes = tubes_of(self._descent, self.known)
        least = least_between_same_places(self.known, np.array([tube.cost for tube in tubes]))
        for tube, best in zip(tubes, least, strict=True):
            tube.excess = tube.cost - best
        return [tube for tube, margin in zip(tubes, self._margin(least), strict=True) if tube.excess <= margin]

    def _margin(self, costs: Floats) -> Floats:
        """By how much a route may cost more than the best, and still count."""
        least = self.least if np.isfinite(self.least) else np.minimum(costs, 0)
        return RIVAL_LAMBDAS * self._lam + RIVAL_SHARE * np.maximum(costs - least, 0)

    def _learn(self, guesses: Routes) -> None:
        """Optimise the guesses, and try the best of what is new from every start."""
        new = self._add(guesses)
        totals = self._descent.totals(new)
        best = least_between_same_places(new + self.known, np.r_[totals, self._descent.totals(self.known)])[: len(new)]
        # What is far dearer from one start may still be the best from another.
        is_worthy = totals - best <= 3 * self._margin(best) + np.ptp(self._best_from_each_start())
        order = np.flatnonzero(is_worthy)[(totals - best)[is_worthy].argsort()]
        shared = np.concatenate([order[new.goals[order] == goal][:SHARED] for goal in range(len(self.goals))])
        guesses = new[shared] + self._descent.tracking(new[shared]) if self.flow.samples > 1 else new[shared]
        self._add(guesses.restarted(np.arange(len(self.starts.points))))

    def _add(self, guesses: Routes) -> Routes:
        """Gives the routes that were not known before."""
        self.reach.optimised += len(guesses)
        both = self.known + self._descent(guesses, self._margin) if len(guesses) else self.known
        if not len(both):
            return both
        totals, is_new = self._descent.totals(both), np.arange(len(both)) >= len(self.known)
        kept = both.are_distinct(totals + is_new * self._margin(totals) / 10, self.flow.widths)
        self.known = both[kept]
        return both[kept & is_new]

    def _best_from_each_start(self) -> Floats:
        """Where there is no route yet, the dearest of the others stands in."""
        best = np.full(len(self.starts.points), np.inf)
        np.minimum.at(best, self.known.starts, self._descent.totals(self.known))
        return np.where(np.isfinite(best), best, best[np.isfinite(best)].max(initial=0))

    def _effort(self) -> float:
        """No route that spends more on control can be a rival."""
        if not len(self.known):
            return 16 * max(self.reach.effort, self._move_cost)
        totals = self._descent.totals(self.known)
        is_best = totals == least_between_same_places(self.known, totals)
        best, costs = self.known[is_best], (self.known.costs if self.goals.penalty is None else totals)[is_best]
        spent = np.einsum("k,kri,kri->r", self.flow.steps, best.v, best.v) / 2
        self.least = min(self.least, (best.costs - spent).min())
        return float(costs.max() - self.least + self._margin(costs).max() + SPARE_LAMBDAS * self._lam)

    def _fan(self, handicaps: Floats, effort: float, region: Region | None, rng: np.random.Generator) -> Fan:
        fan = spread_fan(self.flow, self.goals, self.starts.points, handicaps, effort, region, rng)
        reach = self.reach
        reach.effort, reach.paths = max(reach.effort, effort), reach.paths + len(fan.ends)
        if len(fan.ends):
            states = fan.history(np.arange(len(fan.ends)))[1]
            reach.low = np.minimum(reach.low, states.min((0, 1)))
            reach.high = np.maximum(reach.high, states.max((0, 1)))
            self._probe(states, fan.bounds[1:], effort, rng)
        return fan

    def _probe(self, states: Floats, steps: Ints, effort: float, rng: np.random.Generator) -> None:
        """Lower the least cost, by any dip within the fan or beyond it that is deep enough to repay the way there."""
        flow, best = self.flow, self._best_from_each_start().max()
        centres, legs = np.median(states, axis=1, keepdims=True), len(states)
        jitter = 0.2 * np.median(abs(states - centres), axis=1, keepdims=True)
        for factor in FURTHER:
            least = 0.0
            for k, step in enumerate(np.linspace(0, len(flow.steps) - 1, legs).astype(int).tolist()):
                shape = (PROBE_ROUNDS if k == legs - 1 else 1, *states.shape[1:])
                x = centres[k] + factor * (states[k] - centres[k] + jitter[k] * rng.standard_normal(shape))
                least += np.fmin.reduce(flow.state_cost(x[:1], step), axis=None) * np.ptp(flow.times) / legs
                for condition, stop in zip(flow.problem.conditions, self.goals.stops, strict=True):
                    least += np.fmin.reduce(flow.cost_at(condition, x), axis=None) if stop == steps[k] else 0
            if np.isfinite(least) and best - least > (factor / 2) ** 2 * effort * (factor > 1):
                self.least = min(self.least, max(least, best - factor**2 * effort))

    def _finalists(self, fan: Fan, allowed: np.ndarray | None = None) -> Routes:
        """The best paths into different parts of the fan's end, for each goal."""
        paths = np.arange(len(fan.ends)) if allowed is None else np.flatnonzero(allowed)
        if not len(paths):
            return self.known[:0]
        ends, costs, chosen = fan.ends[paths], fan.costs[paths], []
        states = fan.history(paths)[1]
        cells = END_CELLS * 2 * cell_numbers(states[len(states) // 2 - 1], 4) + cell_numbers(ends, END_CELLS)
        terminal = np.nan_to_num(self.flow.terminal_cost(ends), nan=np.inf)
        goals = self.goals
        y, at_the_end = (
            goals.read(states, fan.bounds[1:].searchsorted(goals.stops)),
            goals.owners == len(goals.stops) - 1,
        )
        for goal in range(len(goals)):
            misses = goals.weighted_misses(y, np.array(goal), goals.pulled)
            fees = goals.weighted_misses(y, np.array(goal), goals.fees * at_the_end)
            for weight in END_WEIGHTS:
                ranks = costs + weight * (terminal + fees + pull_for(goals, costs, misses) * misses)
                best = _apart(cheapest_in_each(cells, ranks), ranks, states, max(FINALISTS // len(goals), 3))
                chosen += [(path, goal) for path in paths[best]]
        some, aims = np.unique(chosen, axis=0).T
        v = fan.history(some)[0]
        return Routes.of(np.zeros((len(v) + 1, len(some), ends.shape[1])), v, fan.starts[some], aims)

    def _random_guesses(self, rng: np.random.Generator) -> Routes:
        """Slow waves of many sizes, from each mode to each mode. The first has no input at all."""
        flow, pairs = self.flow, np.meshgrid(self.starts.modes, np.arange(len(self.goals)))
        count = max(RANDOM_GUESSES // pairs[0].size, 2)
        starts, goals = (part.ravel().repeat(count) for part in pairs)
        shares = (flow.times[:-1] + flow.steps / 2 - flow.times[0]) / np.ptp(flow.times)
        sizes = np.resize(np.r_[0, np.geomspace(1, 30, count - 1)], len(starts))
        sizes = sizes[:, None] * np.sqrt(self._move_cost / np.ptp(flow.times))
        mix = rng.standard_normal((WAVES, len(starts), len(flow.scale))) * np.minimum(sizes, np.ptp(flow.limits, 0) / 2)
        v = np.tensordot(np.cos(np.pi * np.outer(shares, np.arange(WAVES))), mix, 1).clip(*flow.limits)
        return Routes.of(np.zeros((len(v) + 1, len(starts), len(flow.widths))), v, starts, goals)

    def _look_for_obstacles(self, guesses: Routes) -> None:
        """Sample the state cost more often, if one sample in a step can miss something that matters."""
        flow, path = self.flow, [self.starts.points[guesses.starts]]
        if flow.problem.state_cost.symbols - {"t"}:
            for k, v in enumerate(guesses.v):
                path.append(flow.step(k, path[-1], v))
            ends = np.vstack(list(self.goals.in_states(path[0][0])))
            x = np.concatenate([np.array(path), np.linspace(path[0][:1], ends, len(path))], axis=1)
            values = flow.state_cost(dataclasses.replace(flow, samples=ROUGH_SAMPLES).sample_points(x))
            bends = abs(np.diff(values, 3, axis=1)).max(1)
            is_sharp = (bends > 0.05 * np.ptp(values, axis=1)) & (bends > SHARP * np.ptp(values, axis=(0, 1)))
            flow.samples = ROUGH_SAMPLES if is_sharp.any() else 1


def _apart(paths: Ints, ranks: Floats, states: Floats, count: int) -> Ints:
    """That many of the paths: those furthest from any that ranks better, which are the local best."""
    paths = paths[ranks[paths].argsort()]
    z = states[:, paths] / (states.std(1, keepdims=True) + 1e-300)
    z = np.vstack([z[:-1], 2 * z[-1:]]).swapaxes(0, 1).reshape(len(paths), -1)
    squares = (z * z).sum(1)
    distances = np.where(np.tri(len(paths), k=-1, dtype=bool), squares[:, None] + squares - 2 * z @ z.T, np.inf).min(1)
    return paths[np.argsort(-distances / np.sqrt(np.arange(len(paths)) + 4))[:count]]
