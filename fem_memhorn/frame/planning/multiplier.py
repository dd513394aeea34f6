"""The first guess at the target's part of S(t1), from the Gaussian answer or from the routes."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from fem_memhorn.frame.geometry.grid import FrameGrid, Kind, last_lattice
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.gaussian.guess import along
from fem_memhorn.gaussian.steering import Steered
from fem_memhorn.geometry import Space
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.search.routing import Routing
from fem_memhorn.search.tubes import Tube

RIM = 4.0  # standard deviations about a mode, beyond which its multiplier falls away
CONVEX_SHARE = 0.6  # of a curvature that spreads the mass; too much of it would throw the mass to the rim
BLUR = 0.02  # of the spread of the routes' costs, which are no more exact than this
BALANCING_ROUNDS = 300
TIED = 0.03  # of a route's cost, for another to count as its equal
MATCHING_PENALTY = 1e4  # in units of the cost of a small move


def guessed_multiplier(survey: FrameSurvey, kind: int, x: Floats) -> Floats:
    """At points of the target's states."""
    space = survey.space.of(survey.observed)
    if not (humps := _humps_for(survey, kind)):
        return _bent_quadratic(survey.guess, space, survey.observed, x)
    lam = survey.routing.lam
    return lam * logsumexp([hump(x, space) / lam for hump in humps], axis=0)


def guessed_response(survey: FrameSurvey, kind: int) -> tuple[Floats, Floats | None]:
    """The closed loop's Gramian in the target's states, and the covariance of one mode if there are several."""
    block = np.ix_(survey.observed, survey.observed)
    if not (humps := _humps_for(survey, kind)):
        return survey.guess.gramian[block], None
    local = np.linalg.inv(np.mean([hump.whiten.T @ hump.whiten for hump in humps], axis=0))
    return np.mean([hump.gramian for hump in humps], axis=0)[block], local if len(humps) > 1 else None


def _humps_for(survey: FrameSurvey, kind: int) -> list["Hump"]:
    tubes = survey.routing.first[0]
    if kind == Kind.FOLLOWING or not tubes or not all(tube.has_arrived for tube in tubes):
        return []
    return _humps(survey)


def first_multiplier(survey: FrameSurvey, grid: FrameGrid) -> Floats:
    """What the recursion starts from, at the target's nodes."""
    if not survey.observed:
        return np.zeros(1)
    x = last_lattice(grid).of(survey.observed).points
    return np.zeros(len(x)) if survey.has_base else guessed_multiplier(survey, grid.kind, x)


def _bent_quadratic(guess: Steered, space: Space, observed: list[int], x: Floats) -> Floats:
    """The Gaussian answer's, bent round each periodic state."""
    offsets = (x - guess.path.means[-1][observed]).T
    values = np.zeros(offsets.shape[1])
    for k in np.flatnonzero(space.periodic):
        radius = space.periods[k] / (2 * np.pi)
        angles = offsets[k] / radius
        offsets[k] = radius * np.sin(angles)
        values -= max(guess.multiplier.curvature[k, k], 0) * (radius * (1 - np.cos(angles))) ** 2 / 2
    return values + guess.multiplier(offsets)


@dataclass
class Hump:
    """The multiplier about one of the target's modes, in coordinates where that is a standard Gaussian.

    Beyond the rim it falls like a cone, so that no mass is drawn to where the target has none.
    """

    centre: Floats
    whiten: Floats
    height: float
    slopes: Floats  # one for each of the equal routes that end here; the dearest to follow sets the multiplier
    curvature: Floats
    fall: float
    gramian: Floats

    def __call__(self, x: Floats, space: Space) -> Floats:
        z = space.offsets(x, self.centre) @ self.whiten.T
        radii = np.linalg.norm(z, axis=1)
        z = z / (1 + (radii[:, None] / RIM) ** 6) ** (1 / 6)
        softness = np.linalg.norm(np.ptp(self.slopes, axis=0)) / 2 + 1e-9 * self.fall
        rise = -softness * logsumexp(-z @ self.slopes.T / softness, axis=1, b=1 / len(self.slopes))
        bend = np.einsum("ki,ij,kj->k", z, self.curvature, z) / 2
        values: Floats = self.height + rise - bend - self.fall * np.logaddexp(0, 2 * (radii - RIM)) / 2
        return values


@functools.lru_cache(1)
def _humps(survey: FrameSurvey) -> list[Hump]:
    routing = survey.routing
    (tubes, least), places, x, lam = routing.first, routing.finder.goals.places, routing.points, routing.lam
    heights, shares = _balanced(routing)
    humps, times = [], survey.guess.path.times
    for goal, height in heights.items():
        own = [k for k, tube in enumerate(tubes) if tube.goal == goal]
        masses, weights = shares[:, own].sum(1) + 1e-9, shares[:, own].sum(0) + 1e-9
        whiten = np.linalg.cholesky(places.precisions[goal]).T
        unwhiten, main = np.linalg.inv(whiten), tubes[own[weights.argmax()]]
        slope = np.average([tubes[k].multiplier_slope for k in own], 0, weights)
        equals = np.array([tube.multiplier_slope for tube in _equals([tubes[k] for k in own], lam)])
        slopes = (slope + equals - equals.mean(0)) @ unwhiten
        start = np.atleast_2d(np.cov(x.T, aweights=masses, ddof=0)) + 0.01 * routing.initial.covariance
        steering = survey.steering.between(start, unwhiten @ unwhiten.T)
        penalty = MATCHING_PENALTY * survey.move_cost
        held = steering.solve(along(main, times, start), lam, penalty, is_held=True, rounds=2)
        sizes, directions = np.linalg.eigh(unwhiten.T @ held.multiplier.curvature @ unwhiten)
        curvature = directions * np.where(sizes < 0, CONVEX_SHARE * sizes, sizes) @ directions.T
        steepest = np.linalg.norm(slopes, axis=1).max() + RIM * abs(sizes).max() / 2
        fall = steepest + (main.cost - least) / RIM + 3 * lam
        humps.append(Hump(places.points[goal], whiten, height, slopes, curvature, float(fall), held.gramian))
    return humps


def _equals(tubes: list[Tube], lam: float) -> list[Tube]:
    """The best routes from the first start that has any."""
    first = [tube for tube in tubes if tube.start == min(other.start for other in tubes)]
    best = min(tube.cost for tube in first)
    return [tube for tube in first if tube.cost <= best + TIED * abs(best) + 2 * lam]


def _balanced(routing: Routing) -> tuple[dict[int, float], Floats]:
    """The height for each goal that sends it its share of the mass, and each particle's chance of taking each tube."""
    tubes, x, target = routing.first[0], routing.points, routing.target
    assert target is not None
    places, owners = routing.finder.goals.places, np.array([tube.goal for tube in tubes])
    goals = np.unique(owners)
    wanted = np.bincount(places.nearest(target.points), target.weights, len(places.points))[goals] + 1e-6
    distances = routing.finder.starts.distances(x)[:, [tube.start for tube in tubes]]
    costs = np.array([tube.cost_from(x) for tube in tubes]).T
    for goal in goals:  # a tube's cost holds only near its own start
        own = distances[:, owners == goal]
        costs[:, owners == goal] = np.where(own <= own.min(1, keepdims=True), costs[:, owners == goal], np.inf)
    blur = routing.lam + BLUR * np.ptp([tube.cost for tube in tubes])
    by_goal = np.array([logsumexp(-costs[:, owners == goal] / blur, axis=1) for goal in goals]).T
    heights = -by_goal.mean(0)
    for _ in range(BALANCING_ROUNDS if len(goals) > 1 else 0):
        change = np.log(wanted / wanted.sum() / (softmax(by_goal + heights, axis=1).mean(0) + 1e-12))
        heights += change
        if abs(change).max() < 1e-3:
            break
    shares = softmax(heights[goals.searchsorted(owners)] - costs / blur, axis=1)
    return dict(zip(goals.tolist(), (blur * (heights - heights.max())).tolist(), strict=True)), shares
