"""The first guess at the target's part of S(t1), from the Gaussian answer or from the routes."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from fem_memhorn.arrays import Floats
from fem_memhorn.frames.guess import along
from fem_memhorn.frames.motion import Motion
from fem_memhorn.frames.routing import Routing
from fem_memhorn.frames.steering import Steered
from fem_memhorn.frames.survey import Survey
from fem_memhorn.geometry.frame import FrameGrid, Kind
from fem_memhorn.geometry.space import Space
from fem_memhorn.model.problem import Problem
from fem_memhorn.search.tubes import Tube

RIM = 4.0  # standard deviations about a mode, beyond which its price falls away
CONVEX_SHARE = 0.6  # of a curvature that spreads the mass; too much of it would throw the mass to the rim
BLUR = 0.02  # of the spread of the routes' costs, which are no more exact than this
BALANCING_ROUNDS = 300
TIED = 0.03  # of a route's cost, for another to count as its equal
MATCHING_PENALTY = 1e4  # in units of the cost of a small move


def guessed_price(survey: Survey, kind: int, seen: list[int], x: Floats) -> Floats:
    """At points of the target's states."""
    space = survey.space.of(seen)
    if not (humps := _humps_for(survey, kind)):
        return _bent_quadratic(survey.guess, space, seen, x)
    lam = survey.routing.lam
    return lam * logsumexp([hump(x, space) / lam for hump in humps], axis=0)


def guessed_response(survey: Survey, kind: int, seen: list[int]) -> tuple[Floats, Floats | None]:
    """The closed loop's Gramian in the target's states, and the covariance of one mode if there are several."""
    if not (humps := _humps_for(survey, kind)):
        return survey.guess.gramian[np.ix_(seen, seen)], None
    local = np.linalg.inv(np.mean([hump.whiten.T @ hump.whiten for hump in humps], axis=0))
    return np.mean([hump.gramian for hump in humps], axis=0)[np.ix_(seen, seen)], local if len(humps) > 1 else None


def _humps_for(survey: Survey, kind: int) -> list["Hump"]:
    routing = survey.routing
    if kind == Kind.FOLLOWING or not routing.first[0] or not all(tube.has_arrived for tube in routing.first[0]):
        return []
    if routing.humps is None:
        routing.humps = _humps(routing, survey)
    return routing.humps


def first_multiplier(problem: Problem, survey: Survey, grid: FrameGrid) -> Floats:
    """What the recursion starts from, at the target's nodes."""
    if not (seen := sorted(problem.seen)):
        return np.zeros(1)
    x = Motion(grid.frame).at(grid.times[-1])[0].of(seen).points
    return np.zeros(len(x)) if survey.is_priced else guessed_price(survey, grid.kind, seen, x)


def _bent_quadratic(guess: Steered, space: Space, seen: list[int], x: Floats) -> Floats:
    """The Gaussian answer's, bent round each periodic state."""
    offsets = (x - guess.path.means[-1][seen]).T
    values = np.zeros(offsets.shape[1])
    for k in np.flatnonzero(space.periodic):
        radius = space.periods[k] / (2 * np.pi)
        angles = offsets[k] / radius
        offsets[k] = radius * np.sin(angles)
        values -= max(guess.price.curvature[k, k], 0) * (radius * (1 - np.cos(angles))) ** 2 / 2
    return values + guess.price(offsets)


@dataclass
class Hump:
    """The price about one of the target's modes, in coordinates where that is a standard Gaussian.

    Beyond the rim it falls like a cone, so that no mass is drawn to where the target has none.
    """

    centre: Floats
    whiten: Floats
    level: float
    slopes: Floats  # one for each of the equal routes that end here; the dearest to follow sets the price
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
        values: Floats = self.level + rise - bend - self.fall * np.logaddexp(0, 2 * (radii - RIM)) / 2
        return values


def _humps(routing: Routing, survey: Survey) -> list[Hump]:
    (tubes, least), places, x, lam = routing.first, routing.finder.goals.places, routing.points, routing.lam
    levels, shares = _balanced(routing)
    humps, times = [], survey.guess.path.times
    for goal, level in levels.items():
        own = [k for k, tube in enumerate(tubes) if tube.goal == goal]
        masses, weights = shares[:, own].sum(1) + 1e-9, shares[:, own].sum(0) + 1e-9
        whiten = np.linalg.cholesky(places.precisions[goal]).T
        unwhiten, main = np.linalg.inv(whiten), tubes[own[weights.argmax()]]
        slope = np.average([tubes[k].price_slope for k in own], 0, weights)
        equals = np.array([tube.price_slope for tube in _equals([tubes[k] for k in own], lam)])
        slopes = (slope + equals - equals.mean(0)) @ unwhiten
        start = np.atleast_2d(np.cov(x.T, aweights=masses, ddof=0)) + 0.01 * routing.initial.covariance
        steering = routing.steering.between(start, unwhiten @ unwhiten.T)
        held = steering.solve(along(main, times, start), lam, MATCHING_PENALTY * survey.unit, is_held=True, rounds=2)
        sizes, directions = np.linalg.eigh(unwhiten.T @ held.price.curvature @ unwhiten)
        curvature = directions * np.where(sizes < 0, CONVEX_SHARE * sizes, sizes) @ directions.T
        steepest = np.linalg.norm(slopes, axis=1).max() + RIM * abs(sizes).max() / 2
        fall = steepest + (main.cost - least) / RIM + 3 * lam
        humps.append(Hump(places.points[goal], whiten, level, slopes, curvature, float(fall), held.gramian))
    return humps


def _equals(tubes: list[Tube], lam: float) -> list[Tube]:
    """The best routes from the first start that has any."""
    first = [tube for tube in tubes if tube.start == min(other.start for other in tubes)]
    best = min(tube.cost for tube in first)
    return [tube for tube in first if tube.cost <= best + TIED * abs(best) + 2 * lam]


def _balanced(routing: Routing) -> tuple[dict[int, float], Floats]:
    """The price of each goal that sends it its share of the mass, and each particle's chance of taking each tube."""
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
    levels = -by_goal.mean(0)
    for _ in range(BALANCING_ROUNDS if len(goals) > 1 else 0):
        change = np.log(wanted / wanted.sum() / (softmax(by_goal + levels, axis=1).mean(0) + 1e-12))
        levels += change
        if abs(change).max() < 1e-3:
            break
    shares = softmax(levels[goals.searchsorted(owners)] - costs / blur, axis=1)
    return dict(zip(goals.tolist(), (blur * (levels - levels.max())).tolist(), strict=True)), shares
