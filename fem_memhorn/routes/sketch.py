"""A first answer with no grid: the routes, the Gaussians along the best of them, and what they tell of the problem."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Space, from_within, normal_points
from fem_memhorn.model import Problem
from fem_memhorn.recursion.discretisation import UNMOVED
from fem_memhorn.routes.gaussian.ends import GaussianEnds
from fem_memhorn.routes.gaussian.guess import REACHED, gaussian_answer
from fem_memhorn.routes.gaussian.linearisation import Linearisation
from fem_memhorn.routes.gaussian.linearised import Steered
from fem_memhorn.routes.gaussian.path import Gaussians
from fem_memhorn.routes.linear.riccati import riccati
from fem_memhorn.routes.multipliers import ModeMultiplier, mode_multipliers
from fem_memhorn.routes.search.routing import Routing
from fem_memhorn.routes.search.tubes import main_tube
from fem_memhorn.runtime.arrays import TINY, Floats
from fem_memhorn.survey import (
    Channels,
    Instants,
    Jumps,
    Quadrature,
    Segments,
    defined_fold,
    find_channels,
    find_instants,
    find_jumps,
    largest_ratio,
    toward_waypoints,
)

APART = 3.0  # standard deviations of the Gaussian answer, beyond which it does not cover a route from a mode
BENT = 1.5  # times as far out as it began: a route from a tail may get there, and still be the same one
RETURN = 20  # the returning feedback leaves at most about one part in this many of a deviation
DAMPING_NOISE = 0.01  # of the target's covariance over the horizon: the noise that a scheme's own damping acts like
JUMP_ROUTES = 6  # along which jumps are sought
JUMP_SEGMENTS = 200  # at each sampled time
JUMP_SPREAD = 2.0  # of their centres, in standard deviations of the path
JUMP_LENGTH = 3.0  # of each, likewise
NO_NOISE = (
    "noise: is zero everywhere, and then only one Gaussian can be steered to another; between other densities the "
    "flow folds into sheets that no grid holds. Add a little noise where the input acts, such as a tenth of the "
    "target's width over the root of the horizon, or replace the target by a terminal_cost"
)


@dataclass(frozen=True)
class Sketch:
    """On rank 0 alone."""

    ends: GaussianEnds
    routing: Routing
    guess: Steered
    penalty: float  # of the guess
    fit: Linearisation  # along the guess
    is_gaussian: bool  # whether the guess covers all the routes
    channels: Channels
    move_cost: float  # of moving the density by its own width, roughly
    instants: Instants
    jumps: Jumps

    @property
    def is_reached(self) -> bool:
        """Whether the guess has the moments of the hard targets."""
        return self.ends.problem.soft_penalty is None and self.guess.divergence < REACHED

    @cached_property
    def mode_multipliers(self) -> list[list[ModeMultiplier]]:
        """For each condition, a guess about each mode that the routes pass; none unless all routes arrive."""
        return mode_multipliers(self.routing, self.ends, self.guess.path.times, self.move_cost)

    def hopeless_from(self) -> float:
        """The terminal error from which, by what Gaussians can do, no higher penalty will help."""
        problem = self.ends.problem
        is_well_short = self.guess.divergence >= 10 * REACHED
        if problem.soft_penalty is not None or problem.crowd or self.guess.is_held or not is_well_short:
            return 1.0
        # In a linear system with no walls or limits, no feedback gives moments that a linear one cannot.
        if self.fit.is_exact and self.ends.space.free.all() and problem.input_limits is None:
            return 0.0
        overlap = np.exp(-self.guess.divergence)  # of the guess with the target, roughly
        return UNMOVED if 1 - overlap > UNMOVED else 1.0

    def settling_time(self) -> float:
        """The feedback's own time at t1, in which the terminal cost reshapes S."""
        if self.ends.problem.terminal_cost is None:
            return np.inf
        rates = np.linalg.eigvals(self.fit.authorities[-1] @ self.guess.curvatures[-1])
        return 1 / float(abs(rates).max(initial=TINY))

    def returning_gains(self) -> Floats:
        """The guess's own, with the terminal curvature raised where it would undo less than most of a deviation."""
        system = self.fit.system()
        factor = np.linalg.cholesky(self.guess.path.covariances[-1])
        whiten = np.linalg.inv(factor)

        # The reach of the control, under a light feedback that keeps an unstable drift from swelling it.
        plain_reach = ((whiten @ system.inputs) ** 2).sum()
        light = riccati(system.charged([-1], 0.0, whiten.T @ whiten / plain_reach))
        sizes, directions = np.linalg.eigh(light.gramians(light.transitions_to([(-1, whiten)]))[0])
        reach = factor @ directions * np.sqrt(np.maximum(sizes, 1e-4 * sizes[-1]))  # or the gains would have no bound

        # In units of that reach, a terminal curvature c leaves 1/(1 + c) of a deviation.
        strengths, directions = np.linalg.eigh(reach.T @ self.guess.curvatures[-1] @ reach)
        root = np.linalg.inv(reach).T @ directions * np.sqrt(np.maximum(strengths, RETURN))
        firm = riccati(system.charged([-1], 0.0, root @ root.T))
        gains: Floats = -self.fit.gains.mean(1) @ firm.curvatures
        return gains


def sketch_of(problem: Problem, space: Space, initial: Quadrature, targets: list[Quadrature | None]) -> Sketch:
    ends = GaussianEnds.of(problem, space, initial, targets)
    rough = ends.straight_path(np.linspace(*problem.horizon, 5))
    on_the_way = Linearisation(problem, space, rough).points.reshape(-1, len(ends.mean))
    instants = find_instants(problem, on_the_way)

    # The straight path gives the scales for the search.
    straight = ends.straight_path(ends.graded_times(toward_waypoints(instants, problem, targets, Jumps(), on_the_way)))
    fit = Linearisation(problem, space, straight)
    lam = _channels(fit, straight).lam
    are_gaussians = all(len(end.components) == 1 for end in [initial, *targets] if end)
    if problem.is_targeted and not fit.diffusions.any() and not are_gaussians:
        raise InputError(NO_NOISE)
    move_cost = lam + _effort_of_a_move(problem, fit, straight)

    routing = Routing(problem, space, initial, targets, instants, lam, move_cost)
    guess, penalty = gaussian_answer(ends, main_tube(routing.tubes), straight, lam, move_cost)
    is_gaussian = not routing.tubes or (not guess.is_held and _covers(guess.path, routing))

    paths = [straight, guess.path]
    if not is_gaussian:
        some = routing.tubes[:: 1 + len(routing.tubes) // JUMP_ROUTES]
        paths += [Gaussians.along(tube, straight.times, initial.covariance) for tube in some]
    fit = Linearisation(problem, space, guess.path)
    channels = _channels(fit, guess.path)
    jumps = _jumps_near(problem, space, paths)
    instants = toward_waypoints(instants, problem, targets, jumps, on_the_way)
    return Sketch(ends, routing, guess, penalty, fit, is_gaussian, channels, move_cost, instants, jumps)


def _channels(fit: Linearisation, path: Gaussians) -> Channels:
    """Where the mass is."""
    some = path.sampled
    scale = path.covariances[-1] / np.ptp(path.times)
    return find_channels(fit.inputs[some] @ fit.gains[some], fit.diffusions[some], scale, DAMPING_NOISE)


def _effort_of_a_move(problem: Problem, fit: Linearisation, path: Gaussians) -> float:
    """By the narrowest density's standard deviation, in the easiest direction."""
    authority = np.ptp(path.times) * fit.authorities.mean(0)
    covariances = path.covariances[[0, *path.arrivals(problem)]]
    return 1 / largest_ratio(authority, covariances)


def _covers(path: Gaussians, routing: Routing) -> bool:
    """Whether every tube keeps within those Gaussians."""
    # A target bends a route all the way to a mode, which it does not do to the mass from a tail.
    bent = 2 * BENT if any(routing.targets) else BENT
    limits = APART + bent * np.sqrt(routing.finder.starts.rarities)
    return all(path.distances(tube).max() < limits[tube.start] for tube in routing.tubes)


def _jumps_near(problem: Problem, space: Space, paths: list[Gaussians]) -> Jumps:
    along = [_segments(path, j, JUMP_SEGMENTS) for path in paths for j in path.sampled]
    at_conditions = []
    for k, condition in enumerate(problem.conditions):
        # Its cost is read at one time only, so at more places.
        parts = [_segments(path, path.arrivals(problem)[k], 3 * JUMP_SEGMENTS) for path in paths]
        starts = np.vstack([part.starts for part in parts])
        sides = np.vstack([part.sides for part in parts])
        at_conditions.append(Segments(condition.time, starts, sides))
    fold = defined_fold(problem, space, sum(problem.horizon) / 2, paths[0].means[0])
    return find_jumps(problem, along, at_conditions, fold)


def _segments(path: Gaussians, j: int, count: int) -> Segments:
    """About the Gaussian at time j, along each state in turn."""
    n = path.means.shape[1]
    centres = path.means[j] + JUMP_SPREAD * normal_points(count, n) @ np.linalg.cholesky(path.covariances[j]).T
    sides = np.diag(JUMP_LENGTH * path.deviations[j])[np.arange(count) % n]
    return Segments(from_within(path.times)[j], centres - sides / 2, sides)
