"""A whole solve: start or resume, refine, and publish."""

import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.output.xdmf import write_series
from fem_memhorn.parallel import on_root, stop_requests
from fem_memhorn.solver import report, starts
from fem_memhorn.solver.continuation import cost_tolerance
from fem_memhorn.solver.refinement import Result, refine
from fem_memhorn.solver.run import Run
from fem_memhorn.solver.stability import Stability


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
            table = report.settings_table(settings)
            if stored and on_root(comm, lambda: run.folder.has_finished(run.identity.run, table)):
                run.progress.say(f"{folder} holds the finished result; overwrite it to solve again")
                return
            run.begin(stored or on_root(comm, lambda: starts.first_state(run, start)))
            if stored:
                run.progress.say(f"resuming after epoch {len(stored.records)}")
            elif run.survey.matched and start is None and not settings.plain and settings.lambda_ is None:
                starts.start_classically(run)
            began -= run.state.seconds if stored else 0
            result = refine(run)
            on_root(comm, lambda: _publish(run, result, began))
        finally:
            run.close()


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
