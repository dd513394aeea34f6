"""A whole solve: start or resume, refine, and publish."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.errors import InputError
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.output.xdmf import write_series
from fem_memhorn.parallel import on_root, stop_requests
from fem_memhorn.solution import Solution
from fem_memhorn.solver import report, starts
from fem_memhorn.solver.continuation import cost_tolerance, first_penalty
from fem_memhorn.solver.refinement import Result, refine
from fem_memhorn.solver.run import Run
from fem_memhorn.solver.stability import Stability
from fem_memhorn.solver.state import State


def solve_into(
    folder: Path,
    comm: MPI.Comm,
    problem: Problem,
    settings: Settings,
    start: Any,
    *,
    resume: bool,
    overwrite: bool,
    checkpoints: bool,
    progress: bool,
) -> None:
    """Solve, and leave the results in `folder`. Collective."""
    began = time.perf_counter()
    with stop_requests(comm) as must_stop:
        run = Run(comm, problem, settings, progress, must_stop)
        try:
            stored = run.open(folder, resume, overwrite, checkpoints)
            if stored and on_root(comm, lambda: run.folder.has_finished(run.identity.run)):
                return
            run.begin(stored or on_root(comm, lambda: _first_state(run, start)))
            if stored:
                run.progress.say(f"resuming after epoch {len(stored.records)}")
            elif run.survey.matched and start is None and not settings.plain and settings.lambda_ is None:
                _start_classically(run)
            began -= run.state.seconds if stored else 0
            result = refine(run)
            on_root(comm, lambda: _publish(run, result, began))
        finally:
            run.close()


def _first_state(run: Run, start: Any) -> State:
    problem, planner, penalty = run.problem, run.planner, first_penalty(run.problem, run.settings, run.survey)
    if isinstance(start, Solution):
        if len(start.summary["states"]) != len(problem.states):
            raise InputError("start: is the solution of a problem with another number of states")
        grid = planner.pilot()
        if start.summary["inputs"] == problem.input(problem.horizon[0], grid.mesh.points).shape[2]:
            stretch = np.polynomial.polyutils.mapparms(problem.horizon, start.policy.horizon)
            times = (start.times - stretch[0]) / stretch[1]
            times[[0, -1]] = problem.horizon
            density, control = (
                lambda t, x, f=f: f(stretch[0] + stretch[1] * t, x) for f in (start.density, start.policy)
            )
            grid = planner.first(planner.needs(times, density, control))
        if problem.penalty is None and start.status == "converged" and not run.settings.plain:
            penalty = max(penalty, start.summary["penalty"] or 0)
        state = State(grid, start.value(start.times[-1], grid.mesh.points), penalty)
    else:
        grid = planner.pilot()
        state = State(
            grid, starts.from_phi(problem, "1" if start is None else start, grid.mesh.points, run.lam), penalty
        )
    if run.settings.mismatch_continuation and not run.survey.matched:
        state.mismatch, state.tried_mismatch = 0.0, True
    return state


def _start_classically(run: Run) -> None:
    state, settings = run.state, run.settings
    objective, most = run.level.objective(state.penalty), settings.epoch_limit // 2
    state.trial, records = starts.classical(run.level, objective, run.survey.travel_cost, most)
    for record in records:
        run.after_epoch(record)


def _publish(run: Run, result: Result, began: float) -> None:
    problem, state, level, flight = run.problem, run.state, run.level, result.flight
    stability = Stability(result.path, level.volumes, run.lam)
    extras = {"initial": level.initial / level.volumes, "target": level.target / level.volumes}
    extras |= {"volumes": level.volumes} | ({"flown_ends": flight.ends, "flown_paths": flight.paths} if flight else {})
    write_series(run.folder.staging, state.grid, stability.frames(), extras)
    summary: dict[str, Any] = {
        "status": result.status,
        "message": "",
        "warnings": [],
        "cost": result.figures.cost,
        "cost_error_estimate": state.levels[-1]["cost_error_estimate"],
        "terminal_error": result.figures.error,
        "flown": flight and flight.report,
        "epochs": len(state.records),
        "unknowns": len(level.volumes),
        "steps": len(state.grid.times) - 1,
        "seconds": {"solve": state.seconds, "total": time.perf_counter() - began},
        "states": problem.states,
        "inputs": result.path.control(0).shape[1],
        "penalty": report.finite(state.penalty),
        "soft_target": problem.penalty is not None,
        "channels_match": run.survey.matched,
        "stability": stability.report(state.records),
        "tradeoff": report.tradeoff(state),
        "levels": state.levels,
        "settings": report.settings_table(run.settings),
        "versions": report.versions(),
        "ranks": run.comm.size,
        "run": run.identity.run,
        "history": state.records,
    }
    summary["message"] = report.message(result.status, summary, run.settings)
    summary["warnings"] = run.survey.warnings + report.warnings(summary, cost_tolerance(run.settings, state.grid))
    run.folder.publish(summary)
