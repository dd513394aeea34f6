"""The first guess at each condition's multiplier, from the Gaussian answer or from the routes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from fem_memhorn.blocks.crowd import CrowdBlock, field_units
from fem_memhorn.frame.geometry.grid import FrameGrid, Kind, lattices_at
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.geometry import Quadratic, Space, at_times
from fem_memhorn.model import Problem
from fem_memhorn.recursion.answer import NodalValues
from fem_memhorn.routes.gaussian.guess import along
from fem_memhorn.routes.gaussian.steering import Steered
from fem_memhorn.routes.search.routing import Routing
from fem_memhorn.routes.search.tubes import Tube
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline

# Standard deviations about a mode, beyond which its multiplier falls away; by its states, which push the mass outward.
RIM = {1: 4.0, 2: 4.0, 3: 4.5, 4: 4.5}
CONVEX_SHARE = 0.6  # of a curvature that spreads the mass; too much of it would throw the mass to the rim
BLUR = 0.02  # of the spread of the routes' costs, which are no more exact than this
BALANCING_ROUNDS = 300
USED = 0.1  # of the mass on the busiest way through a mode, for another way to shape its multiplier
TIED = 0.03  # of a route's cost, for another to count as its equal
MATCHING_PENALTY = 1e4  # in units of the cost of a small move


def guessed_multiplier(survey: FrameSurvey, kind: int, condition: int, x: Floats) -> Floats:
    """At points of that condition's observed states."""
    observed, guess = survey.observed[condition], survey.guess
    if not (humps := _humps_for(survey, kind, condition)):
        centre = guess.path.means[survey.arrivals(guess.path.times)[condition], observed]
        return _bent_quadratic(guess.multipliers[condition], survey.space.of(observed), (x - centre).T)
    lam = survey.routing.lam
    return lam * logsumexp([hump(x, survey.space.of(observed)) / lam for hump in humps], axis=0)


def guessed_response(survey: FrameSurvey, kind: int, condition: int) -> tuple[Floats, Floats | None]:
    """The closed loop's Gramian in the observed states, and the covariance of one mode if there are several."""
    if not (humps := _humps_for(survey, kind, condition)):
        return survey.guess.gramians[condition], None
    local = np.linalg.inv(np.mean([hump.whiten.T @ hump.whiten for hump in humps], axis=0))
    return np.mean([hump.gramian for hump in humps], axis=0), local if len(humps) > 1 else None


def _humps_for(survey: FrameSurvey, kind: int, condition: int) -> list["Hump"]:
    tubes = survey.routing.first_tubes
    if kind == Kind.FOLLOWING or not tubes or not all(tube.has_arrived for tube in tubes):
        return []
    return _humps(survey)[condition]


def first_multipliers(survey: FrameSurvey, grid: FrameGrid) -> list[Floats]:
    """What the recursion starts from, at each target's nodes."""
    found = []
    for k, lattice in enumerate(lattices_at(grid, survey.condition_times)):
        x = lattice.of(survey.observed[k]).points if survey.observed[k] else np.zeros((1, 0))
        found.append(np.zeros(len(x)) if survey.has_base[k] else guessed_multiplier(survey, grid.kind, k, x))
    return found


def first_field(problem: Problem, survey: FrameSurvey, lam: float, grid: FrameGrid) -> Floats:
    """A crowd's, under the Gaussian answer. There is none to guess if that does not cover the routes."""
    if problem.crowd is None or not survey.is_gaussian:
        return np.zeros(0)
    motion, guess, path = Motion(grid.frame), survey.guess, survey.guess.path
    parts = [
        at_times(path.times, part, grid.times) for part in (path.means, path.covariances, path.slopes, guess.curvatures)
    ]

    def read(k: int) -> NodalValues:
        lattice, (mean, covariance, slope, curvature) = motion.at(grid.times[k])[0], (part[k] for part in parts)
        offsets, x = survey.space.offsets(lattice.points, mean), survey.space.fold(lattice.points)
        rho = softmax(-np.vecdot(offsets @ np.linalg.inv(covariance), offsets) / 2 + np.log(lattice.volumes))
        return NodalValues(k, x, lattice.volumes, 0 * rho, slope - offsets @ curvature, rho / lattice.volumes)

    units = field_units(problem, survey.initial, lam)
    block = CrowdBlock(problem.crowd, units, grid.times, int(grid.frame.counts.prod()), lam)
    return block.along(np.zeros(block.size), read).wanted.ravel()


def _bent_quadratic(multiplier: Quadratic, space: Space, offsets: Floats) -> Floats:
    """The Gaussian answer's, bent round each periodic state."""
    values = np.zeros(offsets.shape[1])
    for k in np.flatnonzero(space.periodic):
        radius = space.periods[k] / (2 * np.pi)
        angles = offsets[k] / radius
        offsets[k] = radius * np.sin(angles)
        values -= max(multiplier.curvature[k, k], 0) * (radius * (1 - np.cos(angles))) ** 2 / 2
    return values + multiplier(offsets)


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
        radii, rim = np.linalg.norm(z, axis=1), RIM[z.shape[1]]
        z = z / (1 + (radii[:, None] / rim) ** 6) ** (1 / 6)
        softness = np.linalg.norm(np.ptp(self.slopes, axis=0)) / 2 + 1e-9 * self.fall
        rise = -softness * logsumexp(-z @ self.slopes.T / softness, axis=1, b=1 / len(self.slopes))
        bend = np.einsum("ki,ij,kj->k", z, self.curvature, z) / 2
        values: Floats = self.height + rise - bend - self.fall * np.logaddexp(0, 2 * (radii - rim)) / 2
        return values


@functools.lru_cache(1)
def _humps(survey: FrameSurvey) -> list[list[Hump]]:
    """For each condition, one for each of its modes."""
    routing = survey.routing
    (heights, shares), goals = _balanced(routing), routing.finder.goals
    modes = goals.modes[[tube.goal for tube in routing.first_tubes]]
    steered = functools.cache(functools.partial(_steered, survey, shares))
    return [
        [
            _hump(survey, k, tuple(np.flatnonzero(modes[:, k] == mode)), height, shares.sum(0), steered)
            for mode, height in own.items()
        ]
        for k, own in enumerate(heights)
    ]


def _steered(survey: FrameSurvey, shares: Floats, own: tuple[int, ...]) -> Steered:
    """The Gaussians along the main one of those tubes, for all the mass that takes any of them."""
    routing, masses = survey.routing, shares[:, own].sum(1) + 1e-9
    main, goals = routing.first_tubes[own[shares[:, own].sum(0).argmax()]], routing.finder.goals
    start = np.atleast_2d(np.cov(routing.points.T, aweights=masses, ddof=0)) + 0.01 * routing.initial.covariance
    covariances = [np.linalg.inv(goals.places(k).precisions[main.goal]) for k in range(len(goals.stops))]
    steering, path = survey.steering.between(start, covariances), along(main, survey.guess.path.times, start)
    return steering.solve(path, routing.lam, MATCHING_PENALTY * survey.move_cost, is_held=True, rounds=2)


def _hump(
    survey: FrameSurvey,
    condition: int,
    own: tuple[int, ...],
    height: float,
    masses: Floats,
    steered: Callable[[tuple[int, ...]], Steered],
) -> Hump:
    """About the mode that the tubes `own` pass. `masses` are those of all the tubes."""
    every, least = survey.routing.first_tubes, survey.routing.first_least_cost
    goals, lam = survey.routing.finder.goals, survey.routing.lam
    tubes, weights = [every[k] for k in own], masses[list(own)] + 1e-9
    main, places, block = tubes[weights.argmax()], goals.places(condition), goals.block(condition)
    whiten = np.linalg.cholesky(places.precisions[main.goal]).T
    unwhiten, slope = np.linalg.inv(whiten), np.average([tube.multiplier_slope[block] for tube in tubes], 0, weights)
    carried = np.bincount([tube.goal for tube in tubes], weights)
    groups = ([tube for tube in tubes if tube.goal == goal] for goal in np.flatnonzero(carried >= USED * carried.max()))
    equals = np.array([tube.multiplier_slope[block] for group in groups for tube in _equals(group, lam)])
    slopes, held = (slope + equals - equals.mean(0)) @ unwhiten, steered(own)
    sizes, directions = np.linalg.eigh(unwhiten.T @ held.multipliers[condition].curvature @ unwhiten)
    curvature = directions * np.where(sizes < 0, CONVEX_SHARE * sizes, sizes) @ directions.T
    rim = RIM[len(whiten)]
    steepest = np.linalg.norm(slopes, axis=1).max() + rim * abs(sizes).max() / 2
    fall = steepest + (main.cost - least) / rim + 3 * lam
    return Hump(places.points[main.goal], whiten, height, slopes, curvature, float(fall), held.gramians[condition])


def _equals(tubes: list[Tube], lam: float) -> list[Tube]:
    """The best routes from the first start that has any."""
    first = [tube for tube in tubes if tube.start == min(other.start for other in tubes)]
    best = min(tube.cost for tube in first)
    return [tube for tube in first if tube.cost <= best + TIED * abs(best) + 2 * lam]


def _balanced(routing: Routing) -> tuple[list[dict[int, float]], Floats]:
    """For each mode, the height that sends it its share of the mass; and each particle's chance of taking each tube."""
    tubes, x, goals = routing.first_tubes, routing.points, routing.finder.goals
    used, owners = np.unique([tube.goal for tube in tubes], return_inverse=True)
    distances = routing.finder.starts.distances(x)[:, [tube.start for tube in tubes]]
    costs = np.array([tube.cost_from(x) for tube in tubes]).T
    for own in owners == np.arange(len(used))[:, None]:  # a tube's cost holds only near its own start
        costs[:, own] = np.where(distances[:, own] <= distances[:, own].min(1, keepdims=True), costs[:, own], np.inf)
    blur = routing.lam + BLUR * np.ptp([tube.cost for tube in tubes])
    by_goal = np.array([logsumexp(-costs[:, owners == k] / blur, axis=1) for k in range(len(used))]).T
    heights, asked = np.zeros((len(goals.stops), goals.modes.max() + 1)), {}
    for k, target in enumerate(routing.targets):
        if target is not None:
            nearest = goals.modes[goals.places(k).nearest(target.points), k]
            passed = np.unique(goals.modes[used, k])
            wanted = np.bincount(nearest, target.weights, heights.shape[1])[passed] + 1e-6
            asked[k] = passed, wanted / wanted.sum()

    def of_goals() -> Floats:
        return np.take_along_axis(heights, goals.modes[used].T, 1).sum(0)

    for _ in range(BALANCING_ROUNDS if len(used) > 1 else 0):
        check_deadline()
        worst = 0.0
        for k, (passed, wanted) in asked.items():
            logarithms = logsumexp(log_softmax(by_goal + of_goals(), axis=1), axis=0, b=1 / len(x))
            change = np.log(wanted) - [logsumexp(logarithms[goals.modes[used, k] == mode]) for mode in passed]
            heights[k, passed] += change
            worst = max(worst, abs(change).max())
        if worst < 1e-3:
            break
    found: list[dict[int, float]] = [{} for _ in heights]
    for k, (passed, _) in asked.items():
        found[k] = dict(zip(passed.tolist(), blur * (heights[k, passed] - heights[k, passed].max()), strict=True))
    return found, softmax(of_goals()[owners] - costs / blur, axis=1)
