"""A first look at a problem that has no mesh: along its routes and its Gaussian answer."""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.frame.planning.alignment import Alignment, marginals_of, shear_order
from fem_memhorn.geometry import Space, arrivals, from_within, normal_points
from fem_memhorn.model import Problem
from fem_memhorn.recursion.discretisation import FIRST_PENALTY, Traits
from fem_memhorn.routes.gaussian import guess as gaussian
from fem_memhorn.routes.gaussian.linearisation import Gaussians, Linearisation
from fem_memhorn.routes.gaussian.steering import Steered, Steering
from fem_memhorn.routes.search.routing import Routing
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import (
    Channels,
    defined_fold,
    find_channels,
    find_instants,
    locate_ends,
    space_of,
    toward_waypoints,
)
from fem_memhorn.survey.jumps import Jumps, Segments, find_jumps
from fem_memhorn.survey.survey import Survey

GRID_NOISE = 0.01  # of the target's covariance over the horizon: the noise that the grid's damping acts like
CHANNEL_TIMES = 16
LOOKED_ALONG = 6  # routes, along which jumps are sought
TIMES, POINTS, WIDTH = 24, 200, 2.0  # where to look, in standard deviations of the path
SEGMENT = 3.0  # standard deviations
LAST_POINTS = 600  # a condition's cost is read at one time only, so at more
NO_NOISE = (
    "noise: is zero everywhere, and then only one Gaussian can be steered to another; between other densities the "
    "flow folds into sheets that no grid holds. Add a little noise where the input acts, such as a tenth of the "
    "target's width over the root of the horizon, or replace the target by a terminal_cost"
)


@dataclass(eq=False)
class FrameSurvey(Survey):
    """`routing` and `steering` are on rank 0 alone."""

    space: Space
    routing: Routing
    steering: Steering
    guess: Steered
    is_bang_bang: bool
    is_gaussian: bool  # whether the guess covers all the routes
    has_base: list[bool]  # whether each multiplier is sought as a change from a guess, which then holds in the tails
    tilt_penalties: list[float | None]  # the penalty of each guess, if it misses its target's moments
    alignment: Alignment
    move_cost: float  # of moving the density by its own width, roughly
    drift_rate: float
    settling: float  # the time in which the terminal cost reshapes S
    returning: Floats  # at each of the guess's times, the gain of a feedback that brings a stray state back
    condition_times: list[float]

    def arrivals(self, times: Floats) -> list[int]:
        return arrivals(times, self.condition_times)


def survey(problem: Problem) -> FrameSurvey:
    space = space_of(problem)
    initial, targets, warnings = locate_ends(problem, space)
    steering = Steering(problem, space, initial, targets)
    between = Linearisation(problem, space, steering.between_ends(np.linspace(*problem.horizon, 5))).points
    instants = find_instants(problem, between := between.reshape(-1, between.shape[2]))
    straight = steering.straight_path(toward_waypoints(instants, problem, targets, Jumps(), between))
    fit = Linearisation(problem, space, straight)
    lam = _channels(fit, straight).lam
    ends = [end for end in [initial, *targets] if end]
    if problem.is_targeted and not fit.diffusions.any() and any(len(end.components) != 1 for end in ends):
        raise InputError(NO_NOISE)
    move_cost = lam + gaussian.moving_cost(problem, fit, straight)
    routing = Routing(problem, space, initial, targets, instants, lam, move_cost)
    guess, penalty = gaussian.answer(problem, steering, routing.tubes, straight, lam, move_cost)
    is_gaussian = not routing.tubes or (not guess.is_held and gaussian.covers(guess.path, routing))
    others = [] if is_gaussian else routing.tubes[:: 1 + len(routing.tubes) // LOOKED_ALONG]
    paths = [straight, guess.path, *(gaussian.along(tube, straight.times, initial.covariance) for tube in others)]
    fit = Linearisation(problem, space, guess.path)
    lam, matched, covered = _channels(fit, guess.path)
    is_reached = problem.soft_penalty is None and guess.divergence < gaussian.REACHED
    jumps = _jumps_near(problem, space, paths)
    is_smooth = not (jumps or any(end.has_jumps for end in ends) or problem.input_limits is not None)
    has_silent_wall = (space.walls.any(1) & ~fit.diffusions.diagonal(0, 2, 3).any((0, 1))).any()
    has_base = [part.penalty is None or bool(space.open_ends.any()) for part in problem.conditions]
    tilts = [part.penalty or (None if is_reached else penalty) for part in problem.conditions]
    traits = Traits(
        safe_lambda=lam,
        matched=matched,
        fully_actuated=is_reached and covered and problem.input_limits is None and not space.walls.any(),
        travel_cost=float(abs(guess.cost) + move_cost if is_reached else max(penalty / FIRST_PENALTY - lam, 0)),
        warnings=warnings,
        smooth=is_smooth and not has_silent_wall,
        hopeless_from=gaussian.hopeless_from(problem, space, fit, guess),
        least_cost=routing.first_least_cost if routing.tubes and not problem.crowd else -np.inf,
    )
    observed = [sorted(part.observed) for part in problem.conditions]
    shared = initial, targets, observed, toward_waypoints(instants, problem, targets, jumps, between), jumps, traits
    return FrameSurvey(
        *shared,
        space=space,
        routing=routing,
        steering=steering,
        guess=guess,
        is_bang_bang=routing.is_bang_bang,
        is_gaussian=is_gaussian,
        has_base=has_base,
        tilt_penalties=[tilt if is_based else None for tilt, is_based in zip(tilts, has_base, strict=True)],
        alignment=Alignment(space, shear_order(problem, fit, guess.path), marginals=marginals_of(problem)),
        move_cost=move_cost,
        drift_rate=fit.drift_rate,
        settling=gaussian.settling_time(problem, fit, guess),
        returning=gaussian.returning_gains(fit, guess),
        condition_times=problem.condition_times,
    )


def _channels(fit: Linearisation, path: Gaussians) -> Channels:
    """Where the mass is."""
    some, scale = slice(None, None, 1 + len(path.times) // CHANNEL_TIMES), path.covariances[-1] / np.ptp(path.times)
    return find_channels(fit.inputs[some] @ fit.gains[some], fit.diffusions[some], scale, GRID_NOISE)


def _jumps_near(problem: Problem, space: Space, paths: list[Gaussians]) -> Jumps:
    def segments(path: Gaussians, j: int, count: int) -> Segments:
        n = len(problem.states)
        x = path.means[j] + WIDTH * normal_points(count, n) @ np.linalg.cholesky(path.covariances[j]).T
        sides = np.diag(SEGMENT * np.sqrt(path.covariances[j].diagonal()))[np.arange(count) % n]
        return Segments(from_within(path.times)[j], x - sides / 2, sides)

    along = [segments(path, j, POINTS) for path in paths for j in np.linspace(0, len(path.times) - 1, TIMES, dtype=int)]
    last = []
    for k, condition in enumerate(problem.conditions):
        ends = [segments(path, path.arrivals(problem)[k], LAST_POINTS) for path in paths]
        last.append(Segments(condition.time, np.vstack([e.starts for e in ends]), np.vstack([e.sides for e in ends])))
    return find_jumps(problem, along, last, defined_fold(problem, space, sum(problem.horizon) / 2, paths[0].means[0]))
