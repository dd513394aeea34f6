"""Finding the routes between all parts of the start and all modes of the target.

Trajectory optimisation from random inputs gives the first routes. Their cost bounds the effort that any rival can
spend, and a fan of paths covers what that effort reaches. The best paths to each part of its end are optimised too.
"""

from dataclasses import replace

import numpy as np

from fem_memhorn.routes.search.descent import Descent
from fem_memhorn.routes.search.fan import Fan, Region, spread_fan
from fem_memhorn.routes.search.flow import Flow
from fem_memhorn.routes.search.goals import Goals
from fem_memhorn.routes.search.guesses import fan_guesses, minding_obstacles, random_guesses
from fem_memhorn.routes.search.memory import Memory, Reach
from fem_memhorn.routes.search.places import Places
from fem_memhorn.routes.search.routes import Routes
from fem_memhorn.routes.search.tubes import Tube, tubes_of
from fem_memhorn.runtime.arrays import Floats, Ints

NEGLIGIBLE_LOG = 8  # e⁻⁸ of the mass no longer matters, and so neither does a route that costs 8 λ more
ROUGHNESS = 0.1  # a route's cost may be off by this share, since it leaves out much of what the noise does
MOST_FANS = 3
FURTHER = (1, 2, 4, 8)  # times the fan's own width: where the costs are probed for deeper dips
END_PROBES = 4  # for each of the fan's paths, at its end
SHARED = 5  # of the routes from one start, the best few are tried from all the others


class Finder:
    """It is seeded, and runs on one rank. `memory` is all that changes in it."""

    def __init__(self, flow: Flow, starts: Places, goals: Goals, lam: float, move_cost: float) -> None:
        self._first_guesses = random_guesses(flow, starts, goals, move_cost)
        self.flow = minding_obstacles(flow, starts, goals, self._first_guesses)
        self.starts = starts
        self.goals = goals
        self.lam = lam
        # Mass from a tail stays in the tails. Bending it to a waypoint's mode, soon after, would take a wild route.
        self.slack = starts.rarities / 2 * sum(waypoint.is_hard for waypoint in flow.problem.waypoints)
        self._descent = Descent(self.flow, goals, starts.points, move_cost, self.slack)
        self.memory = Memory(known=self._first_guesses[:0], reach=Reach(starts.points.min(0), starts.points.max(0)))

    @property
    def known(self) -> Routes:
        return self.memory.known

    @np.errstate(all="ignore")
    def search(self) -> list[Tube]:
        """The routes that may carry mass."""
        rng = np.random.default_rng(1)
        self._learn(self._first_guesses)
        for _ in range(MOST_FANS):
            budget = self._budget()
            fan = self._fan(-self._best_from_each_start(), budget, None, rng)
            self._learn_from(fan, np.arange(len(fan)))
            # Enough, if the fan was not too narrow, nor so wide that its paths lay far apart.
            if len(self.known) and budget / 4 < self._budget() < 1.5 * budget:
                break
        return self.contenders()

    def contenders(self) -> list[Tube]:
        """The known routes that cost little more than the best between the same places."""
        tubes = tubes_of(self._descent, self.known)
        costs = np.array([tube.cost for tube in tubes])
        best = self.known.least_between_same_places(costs)
        return [tubes[r] for r in np.flatnonzero(costs - best <= self._margin(best))]

    @np.errstate(all="ignore")
    def look_beyond(self, region: Region, costs_to_go: Floats, seed: int) -> tuple[list[Tube], list[Tube]]:
        """The locally cheapest routes within a region, and those that leave it. The starts have those costs to go."""
        budget = self._budget()
        if self.goals.penalty == 0:  # with no target, the solved costs bound the effort too
            budget = max(budget, costs_to_go.max() - self.memory.least_cost + self._spare_effort)
        fan = self._fan(-costs_to_go, budget, region, np.random.default_rng([2, seed]))
        self._learn_from(fan, np.flatnonzero(fan.end.has_left))
        is_inside = np.all([region(t, x) for t, x in zip(self.flow.times, self.known.x, strict=True)], axis=0)
        return tubes_of(self._descent, self.known[is_inside]), tubes_of(self._descent, self.known[~is_inside])

    @np.errstate(all="ignore")
    def costs_between(self, starts: Floats, condition: int, points: Floats) -> Floats:
        """Of the routes from each start through each point then, that the best one bends into; NaN if none arrives."""
        best = self.known[self._descent.totals(self.known).argsort()[:1]]
        goals = self.goals.moved(best.goals.repeat(len(points)), condition, points)
        descent = replace(self._descent, goals=goals, starts=starts, slack=np.zeros(len(starts)))
        every = np.arange(len(starts))
        routes = descent.optimised(replace(best.restarted(every), goals=every), self._margin)
        counts = descent.have_arrived(routes) | (goals.penalty is not None)
        costs = np.full(len(starts), np.nan)
        costs[routes.starts[counts]] = descent.totals(routes)[counts]
        return costs

    def _margin(self, costs: Floats) -> Floats:
        """By how much a route may cost more than the best, and still count."""
        least = self.memory.least_cost
        above_least = costs - least if np.isfinite(least) else costs
        return NEGLIGIBLE_LOG * self.lam + ROUGHNESS * np.maximum(above_least, 0)

    @property
    def _spare_effort(self) -> float:
        """Beyond what a rival could repay."""
        return 2 * NEGLIGIBLE_LOG * self.lam

    def _learn_from(self, fan: Fan, paths: Ints) -> None:
        if len(paths):
            self._learn(fan_guesses(self.flow, self.goals, fan, paths))

    def _learn(self, guesses: Routes) -> None:
        """Optimise the guesses, and try the best of what is new from every start."""
        new = self._add(guesses)
        both = new + self.known
        totals = self._descent.totals(both)
        best = both.least_between_same_places(totals)[: len(new)]
        excesses = totals[: len(new)] - best
        # What is far dearer from one start may still be the best from another.
        worthy = np.flatnonzero(excesses <= 3 * self._margin(best) + np.ptp(self._best_from_each_start()))
        worthy = worthy[excesses[worthy].argsort()]
        shared = new[np.concatenate([worthy[new.goals[worthy] == goal][:SHARED] for goal in range(len(self.goals))])]
        if self.flow.samples > 1:  # there are obstacles
            shared += self._descent.tracking(shared)
        self._add(shared.restarted(np.arange(len(self.starts.points))))

    def _add(self, guesses: Routes) -> Routes:
        """Optimise the guesses, and give the routes that were not known before."""
        if not len(guesses):
            return guesses
        reach = replace(self.memory.reach, optimised=self.memory.reach.optimised + len(guesses))
        self.memory = replace(self.memory, reach=reach)
        both = self.known + self._descent.optimised(guesses, self._margin)
        if not len(both):
            return both
        totals = self._descent.totals(both)
        is_new = np.arange(len(both)) >= len(self.known)
        ranks = totals + is_new * self._margin(totals) / 10  # a known route gives way only to a clearly better one
        kept = both.are_distinct(ranks, self.flow.widths)
        self.memory = replace(self.memory, known=both[kept])
        return both[kept & is_new]

    def _best_from_each_start(self) -> Floats:
        """Where there is no route yet, the dearest of the others stands in."""
        best = np.full(len(self.starts.points), np.inf)
        np.minimum.at(best, self.known.starts, self._descent.totals(self.known))
        has_route = np.isfinite(best)
        return np.where(has_route, best, best[has_route].max(initial=0))

    def _lower_least_cost(self, cost: float) -> None:
        self.memory = replace(self.memory, least_cost=min(self.memory.least_cost, cost))

    def _budget(self) -> float:
        """No route that spends more on control can be a rival. The best routes first lower the least cost."""
        if not len(self.known):  # look four times as far
            return 4**2 * max(self.memory.reach.effort, self._descent.move_cost)
        totals = self._descent.totals(self.known)
        is_best = totals == self.known.least_between_same_places(totals)
        best = self.known[is_best]
        self._lower_least_cost((best.costs - self.flow.effort(best.v)).min())
        costs = best.costs if self.goals.penalty is None else totals[is_best]
        return float(costs.max() - self.memory.least_cost + self._margin(costs).max() + self._spare_effort)

    def _fan(self, start_costs: Floats, budget: float, region: Region | None, rng: np.random.Generator) -> Fan:
        fan = spread_fan(self.flow, self.goals, self.starts.points, start_costs, budget, region, rng)
        reach = self.memory.reach
        reach = replace(reach, effort=max(reach.effort, budget), paths=reach.paths + len(fan))
        if len(fan):
            states = fan.states(np.arange(len(fan)))
            low = np.minimum(reach.low, states.min((0, 1)))
            high = np.maximum(reach.high, states.max((0, 1)))
            reach = replace(reach, low=low, high=high)
            self._look_for_dips(states, fan.bounds[1:], budget, rng)
        self.memory = replace(self.memory, reach=reach)
        return fan

    def _look_for_dips(self, states: Floats, leg_ends: Ints, budget: float, rng: np.random.Generator) -> None:
        """Lower the least cost, by any dip within the fan or beyond it that is deep enough to repay the way there."""
        best = self._best_from_each_start().max()
        for factor in FURTHER:
            least = self._least_cost_about(states, leg_ends, factor, rng)
            # Effort grows as the square of the distance, and a new dip lies beyond the last factor, half of this.
            least_effort = (factor / 2) ** 2 * budget if factor > 1 else 0
            most_effort = factor**2 * budget
            if np.isfinite(least) and best - least > least_effort:
                self._lower_least_cost(max(least, best - most_effort))

    def _least_cost_about(self, states: Floats, leg_ends: Ints, factor: float, rng: np.random.Generator) -> float:
        """What a path would pay if it were at the cheapest point of each leg, on a fan that many times as wide."""
        flow = self.flow
        legs = len(states)
        centres = np.median(states, axis=1, keepdims=True)
        offsets = states - centres
        jitter = 0.2 * np.median(abs(offsets), axis=1, keepdims=True)  # so that no two probes read the same points
        cost_steps = np.linspace(0, len(flow.steps) - 1, legs).astype(int).tolist()
        least = 0.0
        for leg in range(legs):
            probes = END_PROBES if leg == legs - 1 else 1
            x = centres[leg] + factor * (offsets[leg] + jitter[leg] * rng.standard_normal((probes, *states.shape[1:])))
            least += _least(flow.state_cost(x[:1], cost_steps[leg])) * flow.duration / legs
            for condition, stop in zip(flow.problem.conditions, self.goals.stops, strict=True):
                if stop == leg_ends[leg]:
                    least += _least(flow.cost_at(condition, x))
        return least


def _least(values: Floats) -> float:
    """Of those that are not NaN."""
    return float(np.fmin.reduce(values, axis=None))
