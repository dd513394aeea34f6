"""What routes aim for: one mode of each density that is asked for, at its own time."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_memhorn.geometry import Space
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.search.routes import MOST_MODES, Places, modes_of
from fem_memhorn.survey import Quadrature

NOWHERE = Places(np.zeros((1, 0)), np.zeros(1), np.zeros((1, 0, 0)))


@dataclass
class Goals:
    """A goal is a mode for each condition. Its coordinates are those of all their observed states, stacked."""

    points: Floats
    precisions: Floats
    modes: Ints  # for each goal and condition
    owners: Ints  # each coordinate's condition
    states: Ints  # and its state
    stops: Ints  # each condition's index among the flow's times
    space: Space
    penalty: float | None  # None if any density is hard, and zero if there is none
    pulled: Floats  # each coordinate's share of a route's pull on a miss
    fees: Floats  # the penalty on a soft coordinate beside hard ones, which no pull changes

    def __len__(self) -> int:
        return len(self.points)

    def block(self, condition: int) -> slice:
        """Its coordinates."""
        return slice(*self.owners.searchsorted(condition % len(self.stops) + np.arange(2)))

    def places(self, condition: int) -> Places:
        """Where each goal is then."""
        own = self.block(condition)
        return Places(self.points[:, own], np.zeros(len(self)), self.precisions[:, own, own])

    def moved(self, goals: Ints, condition: int, points: Floats) -> "Goals":
        """Those goals, each with another point at that condition."""
        found = replace(self, points=self.points[goals], precisions=self.precisions[goals], modes=self.modes[goals])
        found.points[:, self.block(condition)] = points
        return found

    def in_states(self, start: Floats) -> Floats:
        """Each goal's place at each condition, with the free states as they were before."""
        found = np.tile(start, (len(self.stops), len(self), 1))
        for k, (owner, state) in enumerate(zip(self.owners, self.states, strict=True)):
            found[owner:, :, state] = self.points[:, k]
        return found

    def read(self, paths: Floats, stops: Ints | None = None) -> Floats:
        """The coordinates of paths whose first axis runs over the flow's times, or has the conditions at `stops`."""
        return np.moveaxis(paths[(self.stops if stops is None else stops)[self.owners], ..., self.states], 0, -1)

    def offsets(self, y: Floats, goals: Ints) -> Floats:
        return self._space.offsets(y, self.points[goals])

    def weighted_misses(self, y: Floats, goals: Ints, weights: Floats) -> Floats:
        """Half the squared distance of coordinates from each one's goal, in standard deviations."""
        offsets = self.offsets(y, goals)
        return np.einsum("...i,...ij,...j->...", offsets * weights, self.precisions[goals], offsets) / 2

    def misses(self, paths: Floats, goals: Ints) -> Floats:
        return self.weighted_misses(self.read(paths), goals, self.pulled)

    def fee(self, paths: Floats, goals: Ints) -> Floats | float:
        return self.weighted_misses(self.read(paths), goals, self.fees) if self.fees.any() else 0.0

    def stiffness(self, goals: Ints, pulls: Floats) -> Floats:
        """The curvature of all that a miss costs."""
        return (pulls[:, None] * self.pulled + self.fees)[..., None] * self.precisions[goals]

    def add_slopes(self, slopes: Floats, own: Floats) -> None:
        """To those of routes at each time, from those in their coordinates."""
        slopes[self.stops[self.owners], :, self.states] += own.T

    def add_curvatures(self, curvatures: Floats, own: Floats) -> None:
        i, j = np.nonzero(self.owners[:, None] == self.owners)
        curvatures[self.stops[self.owners[i]], :, self.states[i], self.states[j]] += own[:, i, j].T

    @cached_property
    def _space(self) -> Space:
        return self.space.of(self.states.tolist())


def goals_of(problem: Problem, space: Space, targets: list[Quadrature | None]) -> Goals:
    """Its `stops` are yet to be set."""
    conditions, penalty = problem.conditions, problem.soft_penalty if problem.is_targeted else 0.0
    places = [modes_of(end.components, end.points, end.weights) if end else NOWHERE for end in targets]
    observed = [sorted(condition.observed) for condition in conditions]
    owners, states = np.arange(len(places)).repeat([len(own) for own in observed]), np.concatenate(observed).astype(int)
    modes = _itineraries(places, observed, space)
    points = np.hstack([own.points[column] for own, column in zip(places, modes.T, strict=True)])
    precisions = np.zeros((len(modes), len(owners), len(owners)))
    for k, own in enumerate(places):
        precisions[np.ix_(range(len(modes)), owners == k, owners == k)] = own.precisions[modes[:, k]]
    soft = np.array([condition.penalty or 0.0 for condition in conditions])[owners]
    pulled, fees = (soft / penalty, 0 * soft) if penalty else (1.0 * (soft == 0), soft)
    return Goals(points, precisions, modes, owners, states, np.full(len(places), -1), space, penalty, pulled, fees)


def _itineraries(places: list[Places], observed: list[list[int]], space: Space) -> Ints:
    """Every choice of modes, the heaviest first. If they are too many, each mode goes on to its nearest neighbours."""
    counts = [len(own.points) for own in places]
    if math.prod(counts) <= MOST_MODES:
        return np.array(list(itertools.product(*map(range, counts))))
    found: dict[tuple[int, ...], None] = {}
    for first, count in enumerate(counts):
        for mode in range(count):
            chosen = {first: mode}
            for order in (range(first + 1, len(places)), range(first - 1, -1, -1)):
                place = np.full(len(space.low), np.nan)
                place[observed[first]] = places[first].points[mode]
                for k in order:
                    offsets = np.nan_to_num(space.of(observed[k]).offsets(places[k].points, place[observed[k]]))
                    chosen[k] = int(np.einsum("pi,pij,pj->p", offsets, places[k].precisions, offsets).argmin())
                    place[observed[k]] = places[k].points[chosen[k]]
            found[tuple(chosen[k] for k in range(len(places)))] = None
    return np.array(list(found))
