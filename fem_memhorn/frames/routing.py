"""The search, as the frames use it."""

from functools import cached_property
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.features.instants import Instants
from fem_memhorn.features.steps import with_instants
from fem_memhorn.frames.clouds import Cloud
from fem_memhorn.frames.guess import main_tube
from fem_memhorn.frames.linearisation import Gaussians
from fem_memhorn.frames.steering import Steering
from fem_memhorn.frames.swarm import Swarm
from fem_memhorn.frames.tails import Tail
from fem_memhorn.geometry.masses import systematic
from fem_memhorn.geometry.space import Space
from fem_memhorn.model.problem import Problem
from fem_memhorn.search.challenge import Solved, challenge
from fem_memhorn.search.finder import Finder
from fem_memhorn.search.flow import Flow
from fem_memhorn.search.places import modes_of, with_tails
from fem_memhorn.search.rehearsal import rehearse
from fem_memhorn.search.routes import Goals, Places
from fem_memhorn.search.tubes import Tube

PARTICLES = 2000
APART = 3.0  # standard deviations of a Gaussian answer, beyond which it does not cover a route from a mode
# Times as far out as it began: a route from a tail may get there, and still be the same one. By whether there is a
# target, since then it is bent all the way to a mode, which the mass from a tail is not.
BENT = {False: 1.5, True: 3.0}
SATURATED = 0.2  # of the time at a limit, for the inputs to count as bang-bang


class Routing:
    """On rank 0 alone. `tubes` are the routes that a frame must hold."""

    def __init__(
        self,
        problem: Problem,
        space: Space,
        ends: tuple[Cloud, Cloud | None],
        instants: Instants,
        lam: float,
        unit: float,
    ) -> None:
        self._space, self.lam = space, lam
        self.initial, self.target = initial, target = ends
        modes = modes_of(problem.initial.components, initial.points, initial.weights)
        starts = with_tails(modes, initial.density, initial.points, initial.weights)
        starts.points = starts.points.clip(*space.limits)
        goals = _goals(problem, space, target)
        aims = np.tile(starts.points[0], (len(goals.places.points), 1))
        aims[:, goals.seen] = goals.places.points
        flow = Flow.through(problem, space, np.sqrt(initial.covariance.diagonal()), starts.points, aims)
        flow.times = with_instants(flow.times, instants)
        self.steering = Steering(problem, space, initial, target)
        self.finder = Finder(flow, starts, goals, lam, unit)
        self.tubes = self.finder.search()
        self.first = self.tubes, self.finder.least  # a resumed solve finds these again, so the price rests on them
        self.points = initial.points[systematic(initial.weights, PARTICLES, np.random.default_rng(0))]
        self._rivals: list[Tube] = []
        self.humps: list[Any] | None = None  # the price that the tubes suggest, kept here once it is made

    @cached_property
    def swarm(self) -> Swarm:
        """Particles flown along all the tubes."""
        return Swarm(self.finder.flow.times, rehearse(self.finder, self.tubes, self.points))

    @cached_property
    def main_swarm(self) -> Swarm:
        """Particles flown along the best route between the heaviest modes."""
        return Swarm(
            self.finder.flow.times, rehearse(self.finder, [main_tube(self.tubes) or self.tubes[0]], self.points)
        )

    @property
    def is_bang_bang(self) -> bool:
        low, high = self.finder.flow.limits
        shares = [((tube.v <= low) | (tube.v >= high)).any(1).mean() for tube in self.tubes]
        return bool(shares and np.isfinite(high - low).all() and np.mean(shares) > SATURATED)

    def is_covered_by(self, path: Gaussians) -> bool:
        """Whether every tube keeps within those Gaussians."""
        limits = APART + BENT[self.target is not None] * np.sqrt(self.finder.starts.rarities)
        return all(path.distances(tube).max() < limits[tube.start] for tube in self.tubes)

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

    def tail_costs(self, tail: Tail, is_target: bool) -> Floats:
        """Of routes to its probes from the start that suits each best, or from them to the nearest goal."""
        probes, finder = tail.probes(), self.finder
        if not is_target:
            goals = finder.goals.places
            return finder.costs_between(
                probes,
                goals.points[goals.nearest(probes[:, finder.goals.seen])] if goals.points.size else probes[:, :0],
            )
        starts = finder.starts.points
        costs = finder.costs_between(np.tile(starts, (len(probes), 1)), probes.repeat(len(starts), axis=0))
        least: Floats = np.fmin.reduce(costs.reshape(len(probes), -1), axis=1)
        return least

    def hold_rivals(self) -> None:
        """From now on, also the routes that the last challenge found."""
        self.tubes, self._rivals = self.tubes + self._rivals, []
        vars(self).pop("swarm", None)


def _goals(problem: Problem, space: Space, target: Cloud | None) -> Goals:
    if target is None or problem.target is None:
        return Goals(Places(np.zeros((1, 0)), np.zeros(1), np.zeros((1, 0, 0))), [], space, 0.0)
    order = np.argsort(problem.seen)
    parts = [(share, mean[order], spread[np.ix_(order, order)]) for share, mean, spread in problem.target.components]
    return Goals(modes_of(parts, target.points, target.weights), sorted(problem.seen), space, problem.penalty)
