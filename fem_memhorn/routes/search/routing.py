"""The routes of one problem, from the first search to the last."""

from dataclasses import replace
from typing import TypedDict

import numpy as np

from fem_memhorn.flight.particles import Swarm
from fem_memhorn.geometry import Space
from fem_memhorn.geometry.times import break_gap
from fem_memhorn.model import Problem
from fem_memhorn.routes.search.bundle import Bundle
from fem_memhorn.routes.search.challenge import Solved, challenge
from fem_memhorn.routes.search.finder import Finder
from fem_memhorn.routes.search.flow import Flow
from fem_memhorn.routes.search.goals import goals_of
from fem_memhorn.routes.search.memory import Memory
from fem_memhorn.routes.search.places import drawn_from, modes_and_tails_of
from fem_memhorn.routes.search.tails import Tail
from fem_memhorn.routes.search.tubes import Tube, main_tube
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Instants, Quadrature, with_instants

PARTICLES = 2000
SATURATED = 0.2  # of the time at a limit, for the inputs to count as bang-bang


class Report(TypedDict):
    """How far the search has gone, under the summary's keys."""

    effort: float
    region: list[list[float]]
    paths: int
    routes_optimised: int
    routes_found: int


class Routing:
    """On rank 0 alone. Only `challenge` and `hold_rivals` change it, and all that they change is in `memory`."""

    def __init__(
        self,
        problem: Problem,
        space: Space,
        initial: Quadrature,
        targets: list[Quadrature | None],
        instants: Instants,
        lam: float,
        move_cost: float,
    ) -> None:
        self.initial = initial
        self.targets = targets
        self.lam = lam
        self.points = drawn_from(initial, PARTICLES)

        starts = modes_and_tails_of(initial)
        starts = replace(starts, points=starts.points.clip(*space.limits))
        goals = goals_of(problem, space, targets)
        widths = np.sqrt(initial.covariance.diagonal())
        flow = Flow.through(problem, space, widths, starts.points, goals.in_states(starts.points[0]))
        flow = replace(flow, times=with_instants(flow.times, instants))
        self.finder = Finder(flow, starts, goals.with_stops(flow.stops), lam, move_cost)

        # A resumed solve finds these again, so the multiplier's base may rest on them.
        self.first_tubes = self.finder.search()
        self.first_least_cost = self.finder.memory.least_cost

        main = main_tube(self.first_tubes)
        self._main = Bundle(self.finder, [main] if main else self.first_tubes[:1], self.points)
        self._remember(replace(self.memory, held=self.first_tubes))

    @property
    def memory(self) -> Memory:
        return self.finder.memory

    @property
    def tubes(self) -> list[Tube]:
        """The routes that a grid must hold."""
        return self.memory.held

    @property
    def swarm(self) -> Swarm:
        """Particles flown along all of those."""
        return self._held.swarm

    @property
    def main_swarm(self) -> Swarm:
        """Particles flown along the first search's best route between the heaviest modes."""
        return self._main.swarm

    @property
    def is_bang_bang(self) -> bool:
        low, high = self.finder.flow.limits
        if not self.tubes or not np.isfinite(high - low).all():
            return False
        shares = [((tube.v <= low) | (tube.v >= high)).any(1).mean() for tube in self.tubes]
        return bool(np.mean(shares) > SATURATED)

    def challenge(self, solved: Solved, seed: int) -> tuple[float, Report]:
        """What routes beyond the solved region would save, and how far the search has gone."""
        rivals, saving = challenge(self.finder, solved, self.points, seed)
        self.finder.memory = replace(self.memory, rivals=rivals)
        reach = self.memory.reach
        return saving, Report(
            effort=reach.effort,
            region=np.c_[reach.low, reach.high].tolist(),
            paths=reach.paths,
            routes_optimised=reach.optimised,
            routes_found=len(self.memory.known),
        )

    def hold_rivals(self) -> None:
        """From now on, also the routes that the last challenge found."""
        self._remember(replace(self.memory, held=self.tubes + self.memory.rivals, rivals=[]))

    def recall(self, memory: Memory) -> None:
        """Go on from an earlier run of this problem. Routes with other steps or places are left to be found again."""
        finder = self.finder
        times = finder.flow.times
        if memory.known.x[:, :0].shape != self.memory.known.x[:, :0].shape:
            return
        if (memory.known.starts >= len(finder.starts.points)).any() or (memory.known.goals >= len(finder.goals)).any():
            return
        if all(abs(tube.times - times).max() <= break_gap(times) for tube in memory.held):
            self._remember(memory)

    def tail_costs(self, tail: Tail, condition: int | None) -> Floats:
        """Of routes through a condition's probes, or from the start's if it is None."""
        if condition is None:
            return self._costs_to_nearest_goal(tail.probes())
        return self._costs_from_best_start(condition, tail.probes())

    def _costs_to_nearest_goal(self, x: Floats) -> Floats:
        goals = self.finder.goals
        first_with_density = int(goals.owners[0]) if len(goals.owners) else 0
        places = goals.places(first_with_density)
        nearest = places.nearest(x[:, goals.states[goals.block(first_with_density)]])
        return self.finder.costs_between(x, first_with_density, places.points[nearest])

    def _costs_from_best_start(self, condition: int, y: Floats) -> Floats:
        starts = self.finder.starts.points
        costs = self.finder.costs_between(np.tile(starts, (len(y), 1)), condition, y.repeat(len(starts), axis=0))
        least: Floats = np.fmin.reduce(costs.reshape(len(y), -1), axis=1)
        return least

    def _remember(self, memory: Memory) -> None:
        self.finder.memory = memory
        self._held = Bundle(self.finder, memory.held, self.points)
