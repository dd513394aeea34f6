"""A first look at a problem that has no mesh: what a frame needs to know from its sketch."""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.frame.planning.alignment import Alignment, marginals_of, shear_order
from fem_memhorn.geometry import Space, arrivals
from fem_memhorn.model import Problem
from fem_memhorn.recursion.discretisation import FIRST_PENALTY, Traits
from fem_memhorn.routes.gaussian.linearised import Steered
from fem_memhorn.routes.search.routing import Routing
from fem_memhorn.routes.sketch import Sketch, sketch_of
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import locate_ends, space_of
from fem_memhorn.survey.survey import Survey


@dataclass(eq=False)
class FrameSurvey(Survey):
    """The `sketch` is on rank 0 alone, so the rest holds what all ranks need of it."""

    sketch: Sketch
    space: Space
    guess: Steered
    is_bang_bang: bool
    is_gaussian: bool  # whether the guess covers all the routes
    has_base: list[bool]  # whether each multiplier is sought as a change from a guess, which then holds in the tails
    guess_penalties: list[float | None]  # the penalty of each guess, if it misses its target's moments
    alignment: Alignment
    move_cost: float  # of moving the density by its own width, roughly
    drift_rate: float
    settling: float  # the time in which the terminal cost reshapes S
    returning: Floats  # at each of the guess's times, the gain of a feedback that brings a stray state back
    condition_times: list[float]

    @property
    def routing(self) -> Routing:
        """On rank 0 alone."""
        return self.sketch.routing

    def arrivals(self, times: Floats) -> list[int]:
        return arrivals(times, self.condition_times)


def survey(problem: Problem) -> FrameSurvey:
    space = space_of(problem)
    initial, targets, warnings = locate_ends(problem, space)
    sketch = sketch_of(problem, space, initial, targets)
    has_base = [condition.penalty is None or bool(space.open_ends.any()) for condition in problem.conditions]
    hard_penalty = None if sketch.is_reached else sketch.penalty
    penalties = [condition.penalty or hard_penalty for condition in problem.conditions]
    return FrameSurvey(
        initial=initial,
        targets=targets,
        observed=[sorted(condition.observed) for condition in problem.conditions],
        instants=sketch.instants,
        jumps=sketch.jumps,
        traits=_traits(problem, space, sketch, warnings),
        sketch=sketch,
        space=space,
        guess=sketch.guess,
        is_bang_bang=sketch.routing.is_bang_bang,
        is_gaussian=sketch.is_gaussian,
        has_base=has_base,
        guess_penalties=[penalty if is_based else None for penalty, is_based in zip(penalties, has_base, strict=True)],
        alignment=Alignment(space, shear_order(problem, sketch.fit.authorities), marginals=marginals_of(problem)),
        move_cost=sketch.move_cost,
        drift_rate=sketch.fit.drift_rate,
        settling=sketch.settling_time(),
        returning=sketch.returning_gains(),
        condition_times=problem.condition_times,
    )


def _traits(problem: Problem, space: Space, sketch: Sketch, warnings: list[str]) -> Traits:
    routing = sketch.routing
    channels = sketch.channels
    is_limited = problem.input_limits is not None
    has_jumps = bool(sketch.jumps) or any(end.has_jumps for end in [routing.initial, *routing.targets] if end)
    has_noise = sketch.fit.diffusions.diagonal(0, 2, 3).any((0, 1))
    has_silent_wall = (space.walls.any(1) & ~has_noise).any()
    if sketch.is_reached:
        travel_cost = abs(sketch.guess.cost) + sketch.move_cost
    else:  # that which makes the recursion's first penalty the guess's own
        travel_cost = max(sketch.penalty / FIRST_PENALTY - channels.lam, 0)
    return Traits(
        safe_lambda=channels.lam,
        matched=channels.matched,
        fully_actuated=sketch.is_reached and channels.covered and not is_limited and not space.walls.any(),
        travel_cost=float(travel_cost),
        warnings=warnings,
        smooth=not (has_jumps or is_limited or has_silent_wall),
        hopeless_from=sketch.hopeless_from(),
        least_cost=routing.first_least_cost if routing.tubes and not problem.crowd else -np.inf,
    )
