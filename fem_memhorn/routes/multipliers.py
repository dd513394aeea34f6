"""A guess at each condition's multiplier where there are several routes: one piece about each of its modes."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, log_softmax, logsumexp, softmax

from fem_memhorn.geometry import Space
from fem_memhorn.routes.gaussian.ends import GaussianEnds
from fem_memhorn.routes.gaussian.linearised import Steered
from fem_memhorn.routes.gaussian.path import Gaussians
from fem_memhorn.routes.gaussian.steering import steer
from fem_memhorn.routes.search.descent import MOST_PENALTY
from fem_memhorn.routes.search.finder import NEGLIGIBLE_LOG
from fem_memhorn.routes.search.routing import Routing
from fem_memhorn.routes.search.tubes import Tube
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline

CONVEX_SHARE = 0.6  # of a curvature that spreads the mass; too much of it would throw the mass to the rim
COST_DOUBT = 0.02  # routes' costs, and their differences, are no more exact than this share
BALANCING_ROUNDS = 300
USED = 0.1  # of the mass on the busiest way through a mode, for another way to shape its multiplier


@dataclass(frozen=True)
class ModeMultiplier:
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
        rim = _rim(z.shape[1])
        within_rim = z / (1 + (radii[:, None] / rim) ** 6) ** (1 / 6)
        beyond_rim = np.logaddexp(0, 2 * (radii - rim)) / 2
        # A smooth minimum over the slopes.
        softness = np.linalg.norm(np.ptp(self.slopes, axis=0)) / 2 + 1e-9 * self.fall
        rise = -softness * logsumexp(-within_rim @ self.slopes.T / softness, axis=1, b=1 / len(self.slopes))
        bend = np.einsum("ki,ij,kj->k", within_rim, self.curvature, within_rim) / 2
        values: Floats = self.height + rise - bend - self.fall * beyond_rim
        return values


@dataclass(frozen=True)
class Balance:
    """How the mass is shared among the first search's tubes, so that each mode gets its own."""

    heights: list[dict[int, float]]  # of each condition's multiplier, at each mode that a tube passes
    chances: Floats  # of each particle, of taking each tube


def mode_multipliers(
    routing: Routing, ends: GaussianEnds, times: Floats, move_cost: float
) -> list[list[ModeMultiplier]]:
    """For each condition, one for each mode that the routes pass; none unless all of them arrive."""
    tubes = routing.first_tubes
    if not tubes or not all(tube.has_arrived for tube in tubes):
        return [[] for _ in routing.targets]
    balance = _balanced(routing)
    modes = routing.finder.goals.modes[[tube.goal for tube in tubes]]

    @functools.cache
    def steered(passing: tuple[int, ...]) -> Steered:
        """Modes of several conditions may be passed by the same tubes."""
        chances = balance.chances[:, passing]
        busiest = tubes[passing[chances.sum(0).argmax()]]
        return _steered_along(routing, ends, busiest, chances.sum(1), times, move_cost)

    found: list[list[ModeMultiplier]] = [[] for _ in routing.targets]
    for condition, heights in enumerate(balance.heights):
        for mode, height in heights.items():
            passing = np.flatnonzero(modes[:, condition] == mode)
            masses = balance.chances.sum(0)[passing]
            held = steered(tuple(passing))
            found[condition].append(_about_mode(routing, condition, [tubes[k] for k in passing], masses, held, height))
    return found


def _rim(states: int) -> float:
    """In standard deviations from a mode. Neither the density there nor the mass beyond matters any longer."""
    of_density = np.sqrt(2 * NEGLIGIBLE_LOG)
    of_mass = np.sqrt(chdtri(states, np.exp(-NEGLIGIBLE_LOG)))
    return float(max(of_density, of_mass))


def _steered_along(
    routing: Routing, ends: GaussianEnds, tube: Tube, masses: Floats, times: Floats, move_cost: float
) -> Steered:
    """The Gaussians held on a tube, from the particles with those masses to the modes that it passes."""
    goals = routing.finder.goals
    start = np.atleast_2d(np.cov(routing.points.T, aweights=masses + 1e-9, ddof=0))
    start += 0.01 * routing.initial.covariance  # few particles may take the tube
    targets = [np.linalg.inv(goals.places(k).precisions[tube.goal]) for k in range(len(routing.targets))]
    path = Gaussians.along(tube, times, start)
    penalty = MOST_PENALTY * move_cost
    return steer(ends.with_covariances(start, targets), path, routing.lam, penalty, is_held=True, rounds=2)


def _about_mode(
    routing: Routing, condition: int, tubes: list[Tube], masses: Floats, held: Steered, height: float
) -> ModeMultiplier:
    """About the mode that those tubes pass, with those masses."""
    masses = masses + 1e-9
    busiest = tubes[masses.argmax()]
    places = routing.finder.goals.places(condition)
    whiten = np.linalg.cholesky(places.precisions[busiest.goal]).T
    unwhiten = np.linalg.inv(whiten)

    block = routing.finder.goals.block(condition)
    mean_slope = np.average([tube.multiplier_slope[block] for tube in tubes], axis=0, weights=masses)
    tied_slopes = np.array([tube.multiplier_slope[block] for tube in _tied(tubes, masses, routing.lam)])
    slopes = (mean_slope + tied_slopes - tied_slopes.mean(0)) @ unwhiten

    sizes, directions = np.linalg.eigh(unwhiten.T @ held.multipliers[condition].curvature @ unwhiten)
    curvature = directions * np.where(sizes < 0, CONVEX_SHARE * sizes, sizes) @ directions.T

    # Steeply enough that stopping short of the rim repays neither the multiplier's own rise nor the route's cost.
    rim = _rim(len(whiten))
    steepest = np.linalg.norm(slopes, axis=1).max() + rim * abs(sizes).max() / 2
    fall = float(steepest + (busiest.cost - routing.first_least_cost) / rim + 3 * routing.lam)
    centre = places.points[busiest.goal]
    return ModeMultiplier(centre, whiten, height, slopes, curvature, fall, held.gramians[condition])


def _tied(tubes: list[Tube], masses: Floats, lam: float) -> list[Tube]:
    """To each goal that is much used, the best routes from the first start that has any."""
    carried = np.bincount([tube.goal for tube in tubes], masses)
    found = []
    for goal in np.flatnonzero(carried >= USED * carried.max()):
        first_start = min(tube.start for tube in tubes if tube.goal == goal)
        alike = [tube for tube in tubes if tube.goal == goal and tube.start == first_start]
        best = min(tube.cost for tube in alike)
        found += [tube for tube in alike if tube.cost <= best + COST_DOUBT * abs(best) + 2 * lam]
    return found


def _balanced(routing: Routing) -> Balance:
    """Sinkhorn's iteration between the particles and the modes. Heights are in units of the blur until the end."""
    tubes = routing.first_tubes
    goals = routing.finder.goals
    used, owners = np.unique([tube.goal for tube in tubes], return_inverse=True)
    modes = goals.modes[used]
    blur = routing.lam + COST_DOUBT * np.ptp([tube.cost for tube in tubes])
    log_kernel = -_particle_costs(routing, owners) / blur
    by_goal = np.array([logsumexp(log_kernel[:, owners == k], axis=1) for k in range(len(used))]).T
    passed = {k: np.unique(modes[:, k]) for k, target in enumerate(routing.targets) if target is not None}
    wanted = {k: _masses_of_modes(routing, k, own) for k, own in passed.items()}
    heights = np.zeros((len(routing.targets), goals.modes.max() + 1))

    def rewards() -> Floats:
        """Of each goal that is used."""
        return np.take_along_axis(heights, modes.T, 1).sum(0)

    for _ in range(BALANCING_ROUNDS if len(used) > 1 else 0):
        check_deadline()
        largest_change = 0.0
        for k, own in passed.items():
            log_masses = logsumexp(log_softmax(by_goal + rewards(), axis=1), axis=0, b=1 / len(by_goal))
            change = np.log(wanted[k]) - [logsumexp(log_masses[modes[:, k] == mode]) for mode in own]
            heights[k, own] += change
            largest_change = max(largest_change, abs(change).max())
        if largest_change < 1e-3:
            break
    by_mode: list[dict[int, float]] = [{} for _ in heights]
    for k, own in passed.items():
        by_mode[k] = {int(mode): blur * (heights[k, mode] - heights[k, own].max()) for mode in own}
    return Balance(by_mode, softmax(rewards()[owners] + log_kernel, axis=1))


def _particle_costs(routing: Routing, owners: Ints) -> Floats:
    """Of each particle on each tube. Of the tubes with one owner, only those from the nearest start are open to it."""
    tubes = routing.first_tubes
    distances = routing.finder.starts.distances(routing.points)[:, [tube.start for tube in tubes]]
    costs = np.array([tube.cost_from(routing.points) for tube in tubes]).T
    for owner in np.unique(owners):
        is_own = owners == owner
        is_further = distances > distances[:, is_own].min(1, keepdims=True)
        costs[is_own & is_further] = np.inf
    return costs


def _masses_of_modes(routing: Routing, condition: int, modes: Ints) -> Floats:
    """The shares of a target's mass that lie nearest to each of those modes."""
    goals = routing.finder.goals
    target = routing.targets[condition]
    assert target is not None
    nearest = goals.modes[goals.places(condition).nearest(target.points), condition]
    masses = np.bincount(nearest, target.weights, goals.modes.max() + 1)[modes] + 1e-6
    shares: Floats = masses / masses.sum()
    return shares
