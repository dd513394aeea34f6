"""The routes of one problem, from the first search to the last."""

from functools import cached_property
from typing import Any

import numpy as np

from fem_memhorn.flight.particles import Swarm
from fem_memhorn.geometry import Space, systematic
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.search.challenge import Solved, challenge
from fem_memhorn.search.finder import Finder
from fem_memhorn.search.flow import Flow
from fem_memhorn.search.goals import goals_of
from fem_memhorn.search.rehearsal import rehearse
from fem_memhorn.search.routes import modes_of, with_tails
from fem_memhorn.search.tails import Tail
from fem_memhorn.search.tubes import Tube, main_tube
from fem_memhorn.survey import Instants, Quadrature, with_instants

PARTICLES = 2000
SATURATED = 0.2  # of the time at a limit, for the inputs to count as bang-bang


class Routing:
    """On rank 0 alone. `tubes` are the routes that a frame must hold."""

    def __init__(
        self,
        problem: Problem,
        space: Space,
        ends: tuple[Quadrature, list[Quadrature | None]],
        instants: Instants,
        lam: float,
        move_cost: float,
    ) -> None:
        self.lam = lam
        self.initial, self.targets = initial, targets = ends
        modes = modes_of(initial.components, initial.points, initial.weights)
        starts = with_tails(modes, initial.density, initial.points, initial.weights)
        starts.points = starts.points.clip(*space.limits)
        goals = goals_of(problem, space, targets)
        points = np.vstack(list(goals.in_states(starts.points[0])))
        flow = Flow.through(problem, space, np.sqrt(initial.covariance.diagonal()), starts.points, points)
        flow.times = with_instants(flow.times, instants)
        goals.stops = flow.stops
        self.finder = Finder(flow, starts, goals, lam, move_cost)
        self.tubes = self.finder.search()
        self.first = self.tubes, self.finder.least  # a resumed solve finds these again, so the multiplier rests on them
        self.points = initial.points[systematic(initial.weights, PARTICLES, np.random.default_rng(0))]
        self._rivals: list[Tube] = []

    @cached_property
    def swarm(self) -> Swarm:
        """Particles flown along all the tubes."""
        return Swarm(self.finder.flow.times, rehearse(self.finder, self.tubes, self.points))

    @cached_property
    def main_swarm(self) -> Swarm:
        """Particles flown along the best route between the heaviest modes."""
        tube = main_tube(self.tubes) or self.tubes[0]
        return Swarm(self.finder.flow.times, rehearse(self.finder, [tube], self.points))

    @property
    def is_bang_bang(self) -> bool:
        low, high = self.finder.flow.limits
        shares = [((tube.v <= low) | (tube.v >= high)).any(1).mean() for tube in self.tubes]
        return bool(shares and np.isfinite(high - low).all() and np.mean(shares) > SATURATED)

    def challenge(self, solved: Solved, seed: int) -> tuple[float, dict[str, Any]]:
        """What routes beyond the solved region would save, and how far the search has gone."""
        self._rivals, saving = challenge(self.finder, solved, self.points, self.lam, seed)
        reach = self.finder.reach
        report: dict[str, Any] = {
            "effort": reach.effort,
            "region": np.c_[reach.low, reach.high].tolist(),
            "paths": reach.paths,
            "routes_optimised": reach.optimised,
            "routes_found": len(self.finder.known),
        }
        return saving, report

    def tail_costs(self, tail: Tail, condition: int | None) -> Floats:
        """Of routes through its probes from the start that suits each best; or of the start's, to the nearest goal."""
        probes, finder = tail.probes(), self.finder
        if condition is None:
            goals, first = finder.goals, int(finder.goals.owners[:1].sum())
            places = goals.places(first)
            return finder.costs_between(
                probes, first, places.points[places.nearest(probes[:, goals.states[goals.block(first)]])]
            )
        starts = finder.starts.points
        costs = finder.costs_between(np.tile(starts, (len(probes), 1)), condition, probes.repeat(len(starts), axis=0))
        least: Floats = np.fmin.reduce(costs.reshape(len(probes), -1), axis=1)
        return least

    def hold_rivals(self) -> None:
        """From now on, also the routes that the last challenge found."""
        self.tubes, self._rivals = self.tubes + self._rivals, []
        vars(self).pop("swarm", None)
