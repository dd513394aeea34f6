"""Flying particles along some routes, each under its own linear feedback."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_memhorn.flight.particles import Swarm
from fem_memhorn.routes.search.finder import Finder
from fem_memhorn.routes.search.tubes import Tube
from fem_memhorn.runtime.arrays import Flags, Floats, Ints

FEWEST = 40  # particles on a route, however rare it is
LOST = 4.0  # times the usual spread of costs: a dearer particle has run away from a feedback that is only linear


@dataclass(frozen=True)
class Bundle:
    """Some tubes, and points drawn from the start."""

    finder: Finder
    tubes: list[Tube]
    points: Floats

    @cached_property
    def swarm(self) -> Swarm:
        """Each particle keeps to a route from nearby."""
        rng = np.random.default_rng(3)
        with np.errstate(all="ignore"):
            x, chosen = self._assigned(rng)
            paths, v = self._flown(x, chosen, rng)
            return Swarm(self.finder.flow.times, paths[:, self._have_followed(paths, v, chosen)])

    def _assigned(self, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """The particles and the tube of each. A rare tube gets copies of the points that are nearest to its start."""
        distances = self.finder.starts.distances(self.points)[:, [tube.start for tube in self.tubes]]
        chosen = (distances + 1e-6 * rng.random(distances.shape)).argmin(1)  # tubes from one start share its mass
        missing = np.maximum(FEWEST - np.bincount(chosen, minlength=len(self.tubes)), 0)
        rare = np.arange(len(self.tubes)).repeat(missing)
        copied = distances.argsort(0)[np.arange(len(rare)) % FEWEST, rare]
        return np.vstack([self.points, self.points[copied]]), np.r_[chosen, rare]

    def _flown(self, x: Floats, chosen: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The paths and their inputs. Half of a step's noise comes before it, and half after."""
        flow = self.finder.flow
        means = np.stack([tube.means for tube in self.tubes], axis=1)
        planned = np.stack([tube.v for tube in self.tubes], axis=1)
        gains = np.stack([tube.gains for tube in self.tubes], axis=1)
        paths = [x]
        inputs = []
        for k, dt in enumerate(flow.steps):
            sigma = flow.noise(k, x)
            early, late = np.sqrt(dt / 2) * (sigma @ rng.standard_normal((2, len(x), sigma.shape[-1], 1)))[..., 0]
            x = (x + early).clip(*flow.space.limits)
            feedback = np.einsum("pij,pj->pi", gains[k, chosen], x - means[k, chosen])
            v = (planned[k, chosen] + feedback).clip(*flow.limits)
            x = (flow.step(k, x, v) + late).clip(*flow.space.limits)
            paths.append(x)
            inputs.append(v)
        return np.array(paths), np.array(inputs)

    def _have_followed(self, paths: Floats, v: Floats, chosen: Ints) -> Flags:
        flow = self.finder.flow
        goals = self.finder.goals
        aims = np.array([tube.goal for tube in self.tubes])[chosen]
        penalties = np.array([tube.penalty for tube in self.tubes])[chosen]
        costs = flow.running_cost(paths, v) + flow.terminal_cost(paths[-1])
        costs += penalties * goals.misses(paths, aims) + goals.fixed_charges(paths, aims)
        excesses = costs - np.array([tube.cost for tube in self.tubes])[chosen]
        is_finite: Flags = np.isfinite(excesses) & np.isfinite(paths[-1]).all(1)
        if not is_finite.any():
            return is_finite
        low, high = np.quantile(excesses[is_finite], [0.05, 0.75])
        return is_finite & (excesses <= high + LOST * (high - low))
