"""First guesses for S(t1)."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError, SweepFailed
from fem_memhorn.fem.classical import ClassicalSweeps
from fem_memhorn.fem.sweeps import Sweeps
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.problem import Problem
from fem_memhorn.solution import Solution
from fem_memhorn.solver.continuation import ROUGH_RESIDUAL, first_penalty
from fem_memhorn.solver.planning import Field
from fem_memhorn.solver.recursion import describe
from fem_memhorn.solver.run import Run
from fem_memhorn.solver.state import Iterate, State

CLASSICAL_EPOCHS = 40


def first_state(run: Run, start: Any) -> State:
    """From φ1 = 1, the user's φ1, or an earlier Solution. On rank 0."""
    problem, settings = run.problem, run.settings
    grid, penalty = run.planner.pilot(), first_penalty(problem, settings, run.survey)
    if isinstance(start, Solution):
        if len(start.summary["states"]) != len(problem.states):
            raise InputError("start: is the solution of a problem with another number of states")
        if start.summary["inputs"] == problem.input(problem.horizon[0], grid.mesh.points).shape[2]:
            grid = _grid_along(run, start)
        if problem.penalty is None and start.status == "converged" and not settings.plain:
            penalty = max(penalty, start.summary["penalty"] or 0)
        terminal = start.value(start.times[-1], grid.mesh.points)
    else:
        terminal = run.lam * _log_phi(problem, "1" if start is None else start, grid.mesh.points)
    gradual = settings.mismatch_continuation and not run.survey.matched
    return State(grid, terminal, penalty, mismatch=0.0 if gradual else 1.0, tried_mismatch=gradual)


def _grid_along(run: Run, start: Solution) -> Grid:
    """The earlier path, stretched to this horizon, stands in for the pilot's."""
    times = np.interp(start.times, start.policy.horizon, run.problem.horizon)

    def stretched(field: Field) -> Field:
        return lambda t, x: field(float(np.interp(t, times, start.times)), x)

    return run.planner.first(run.planner.needs(times, stretched(start.density), stretched(start.policy)))


def _log_phi(problem: Problem, phi: str | Callable[[Floats], Any], x: Floats) -> Floats:
    given = (lambda t, x: phi(x)) if callable(phi) else phi
    values = np.broadcast_to(Coefficient("start", given, problem.states, ())(problem.horizon[1], x), len(x))
    if not values.min() > 0:
        raise InputError("start: φ1 must be positive everywhere in the domain")
    return np.log(values)


def start_classically(run: Run) -> None:
    """Improve the first guess by the classical Sinkhorn recursion, for matched channels. Collective."""
    level, objective = run.level, run.level.objective(run.state.penalty)
    steps = min(32 + math.ceil(4 * run.survey.travel_cost / level.lam), 2000)

    def recursion(sweeps: Sweeps) -> tuple[Floats, list[dict[str, Any]]]:
        linear = ClassicalSweeps(sweeps.operator, sweeps.times, steps, level.lam)
        terminal, records, last = run.state.trial, [], None
        # If φ underflows, the sweeps on S go on from the last sound iterate.
        with contextlib.closing(linear), contextlib.suppress(SweepFailed):
            for _ in range(min(run.settings.epoch_limit // 2, CLASSICAL_EPOCHS)):
                iterate = Iterate(terminal, *linear.epoch(terminal, level.initial))
                if not np.isfinite([iterate.start, iterate.reached]).all():
                    break
                figures = objective.judge(iterate)
                records.append(describe(iterate, last, figures, level.lam))
                terminal, last = terminal + figures.update, iterate
                if figures.residual < ROUGH_RESIDUAL:
                    break
        return terminal, records

    run.state.trial, records = level.run(recursion)
    for record in records:
        run.after_epoch(record | {"accepted": True, "method": "classical"})
