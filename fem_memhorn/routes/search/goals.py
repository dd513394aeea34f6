"""What routes aim for: one mode of each density that is asked for, at its own time."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_memhorn.geometry import Space
from fem_memhorn.model import Problem
from fem_memhorn.routes.search.places import MOST_MODES, Places, modes_of
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.survey import Quadrature


@dataclass(frozen=True)
class Goals:
    """A goal is a mode for each condition. Its coordinates are those of all their observed states, stacked.

    A route pays for its miss with a penalty of its own, which rises until it meets the hard densities. Soft densities
    beside hard ones have `fixed_penalties` in place of that.
    """

    points: Floats
    precisions: Floats
    modes: Ints  # for each goal and condition
    owners: Ints  # each coordinate's condition
    states: Ints  # and its state
    stops: Ints  # each condition's index along a path
    space: Space
    penalty: float | None  # of every route: None if any density is hard, and zero if there is none
    shares: Floats  # of a route's penalty, for each coordinate
    fixed_penalties: Floats

    def __len__(self) -> int:
        return len(self.points)

    def with_stops(self, stops: Ints) -> "Goals":
        """For paths that meet the conditions at those indices."""
        return replace(self, stops=stops)

    def block(self, condition: int) -> slice:
        """Its coordinates."""
        return slice(*self.owners.searchsorted([condition, condition + 1]))

    def places(self, condition: int) -> Places:
        """Where each goal is then."""
        own = self.block(condition)
        return Places(self.points[:, own], np.zeros(len(self)), self.precisions[:, own, own])

    def moved(self, goals: Ints, condition: int, points: Floats) -> "Goals":
        """Those goals, each with another point at that condition."""
        moved = self.points[goals]
        moved[:, self.block(condition)] = points
        return replace(self, points=moved, precisions=self.precisions[goals], modes=self.modes[goals])

    def in_states(self, start: Floats) -> Floats:
        """Each goal's place at each condition, in rows, with the free states as they were before."""
        found = np.tile(start, (len(self.stops), len(self), 1))
        for k, (owner, state) in enumerate(zip(self.owners, self.states, strict=True)):
            found[owner:, :, state] = self.points[:, k]
        return found.reshape(-1, len(start))

    def read(self, paths: Floats) -> Floats:
        """The coordinates of paths whose first axis runs over time."""
        return np.moveaxis(paths[self.stops[self.owners], ..., self.states], 0, -1)

    def weighted_misses(self, y: Floats, goals: Ints, weights: Floats) -> Floats:
        """Half the squared distance of coordinates from each one's goal, in standard deviations."""
        offsets = self._offsets(y, goals)
        return np.einsum("...i,...ij,...j->...", offsets * weights, self.precisions[goals], offsets) / 2

    def misses(self, paths: Floats, goals: Ints) -> Floats:
        """What a route's own penalty multiplies."""
        return self.weighted_misses(self.read(paths), goals, self.shares)

    def fixed_charges(self, paths: Floats, goals: Ints) -> Floats | float:
        """For missing the soft densities beside hard ones."""
        if not self.fixed_penalties.any():
            return 0.0
        return self.weighted_misses(self.read(paths), goals, self.fixed_penalties)

    def miss_slopes(self, paths: Floats, goals: Ints, penalties: Floats) -> Floats:
        """Of all that a miss costs, in the coordinates."""
        return np.einsum("rij,rj->ri", self.miss_curvatures(goals, penalties), self._offsets(self.read(paths), goals))

    def miss_curvatures(self, goals: Ints, penalties: Floats) -> Floats:
        weights = penalties[:, None] * self.shares + self.fixed_penalties
        return weights[..., None] * self.precisions[goals]

    def add_slopes(self, slopes: Floats, own: Floats) -> None:
        """To those of routes at each time, from those in their coordinates."""
        slopes[self.stops[self.owners], :, self.states] += own.T

    def add_curvatures(self, curvatures: Floats, own: Floats) -> None:
        i, j = np.nonzero(self.owners[:, None] == self.owners)
        curvatures[self.stops[self.owners[i]], :, self.states[i], self.states[j]] += own[:, i, j].T

    def _offsets(self, y: Floats, goals: Ints) -> Floats:
        return self._space.offsets(y, self.points[goals])

    @cached_property
    def _space(self) -> Space:
        return self.space.of(self.states.tolist())


def goals_of(problem: Problem, space: Space, targets: list[Quadrature | None]) -> Goals:
    """For paths with one time for each condition. `with_stops` fits them to others."""
    nowhere = Places(np.zeros((1, 0)), np.zeros(1), np.zeros((1, 0, 0)))
    places = [modes_of(target) if target else nowhere for target in targets]
    observed = [sorted(condition.observed) for condition in problem.conditions]
    owners = np.arange(len(places)).repeat([len(own) for own in observed])
    modes = _itineraries(places, observed, space)
    precisions = np.zeros((len(modes), len(owners), len(owners)))
    for k, own in enumerate(places):
        precisions[np.ix_(range(len(modes)), owners == k, owners == k)] = own.precisions[modes[:, k]]

    penalty = problem.soft_penalty if problem.is_targeted else 0.0
    soft_penalties = np.array([condition.penalty or 0.0 for condition in problem.conditions])[owners]
    if penalty:
        shares = soft_penalties / penalty
        fixed_penalties = np.zeros(len(owners))
    else:
        shares = (soft_penalties == 0).astype(float)
        fixed_penalties = soft_penalties
    return Goals(
        points=np.hstack([own.points[modes[:, k]] for k, own in enumerate(places)]),
        precisions=precisions,
        modes=modes,
        owners=owners,
        states=np.concatenate(observed).astype(int),
        stops=np.arange(len(places)),
        space=space,
        penalty=penalty,
        shares=shares,
        fixed_penalties=fixed_penalties,
    )


def _itineraries(places: list[Places], observed: list[list[int]], space: Space) -> Ints:
    """Every choice of modes, the heaviest first. If they are too many, each mode goes on to its nearest neighbours."""
    counts = [len(own.points) for own in places]
    if math.prod(counts) <= MOST_MODES:
        return np.array(list(itertools.product(*map(range, counts))))
    chains = [_chain(places, observed, space, k, mode) for k, count in enumerate(counts) for mode in range(count)]
    return np.array(list(dict.fromkeys(chains)))


def _chain(places: list[Places], observed: list[list[int]], space: Space, condition: int, mode: int) -> tuple[int, ...]:
    """A mode for each condition: that one, and from it the nearest in turn, forward and backward in time."""
    chosen = [mode] * len(places)
    later = range(condition + 1, len(places))
    earlier = reversed(range(condition))
    for others in (later, earlier):
        place = np.full(len(space.low), np.nan)  # a state that no density has named yet is near to everything
        place[observed[condition]] = places[condition].points[mode]
        for k in others:
            offsets = np.nan_to_num(space.of(observed[k]).offsets(places[k].points, place[observed[k]]))
            chosen[k] = int(np.einsum("pi,pij,pj->p", offsets, places[k].precisions, offsets).argmin())
            place[observed[k]] = places[k].points[chosen[k]]
    return tuple(chosen)
