"""A whole solve: start or resume, supervise, and publish."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_memhorn.checkpoints.checkpoint import stored_scheme
from fem_memhorn.checkpoints.journal import Journal
from fem_memhorn.checks.stability import Stability
from fem_memhorn.checks.verification import ParticleCheck
from fem_memhorn.driver.bottomless import steepest_fall
from fem_memhorn.driver.clock import Clock
from fem_memhorn.driver.schemes import choose_scheme
from fem_memhorn.driver.watcher import Listener, Watcher
from fem_memhorn.errors import InputError
from fem_memhorn.model import Problem, Settings
from fem_memhorn.output import report
from fem_memhorn.output.fields import fields_at
from fem_memhorn.output.messages import flight_line
from fem_memhorn.output.progress import Progress
from fem_memhorn.recursion.answer import Answer
from fem_memhorn.recursion.discretisation import Scheme
from fem_memhorn.recursion.guess import Earlier, Start
from fem_memhorn.recursion.iteration import Epoch, Iteration
from fem_memhorn.runtime.deadline import Deadline, Stopped, watching
from fem_memhorn.runtime.parallel import on_root, stop_requests
from fem_memhorn.runtime.stages import stage, stage_of
from fem_memhorn.storage.archive import add_member
from fem_memhorn.storage.folder import CHECKPOINT, RESUMABLE
from fem_memhorn.storage.policy_file import FILE_NAME
from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.state import Action, Request, State
from fem_memhorn.supervision.supervisor import Result, Supervisor


def solve_into(
    folder: Path,
    comm: MPI.Comm,
    problem: Problem,
    settings: Settings,
    start: Start,
    *,
    resume: bool,
    overwrite: bool,
    checkpoints: bool,
    progress: bool | Listener,
) -> None:
    """Solve, and leave the results in `folder`. Collective."""
    scratch = folder / CHECKPOINT.parent
    with contextlib.ExitStack() as stack:
        clock = Clock(settings.max_seconds, stack.enter_context(stop_requests(comm)))
        stack.enter_context(_explaining_a_stop(clock))
        stack.enter_context(watching(clock.for_first_result()))
        is_shown = bool(progress) and not callable(progress) and comm.rank == 0
        display = stack.enter_context(contextlib.closing(Progress(is_shown, problem.is_targeted)))
        resumed = on_root(comm, lambda: stored_scheme(folder / CHECKPOINT) if resume else None)
        with stage("surveying the problem and searching for routes"):
            scheme = choose_scheme(comm, problem, settings, display.say, resumed)
        is_limited, has_soft = problem.input_limits is not None, any(part.penalty for part in problem.conditions)
        request = Request(settings, scheme.traits, scheme.lam, problem.soft_penalty, is_limited, has_soft)
        journal = stack.enter_context(contextlib.closing(Journal(comm, problem, settings, scheme, checkpoints)))
        with stage("opening the folder"):
            stored = journal.open(folder, resume, overwrite)
        if stored and journal.has_finished(report.settings_table(settings)):
            display.say(f"{folder} holds the finished result; overwrite it to solve again")
            return
        with stage("laying the first grid"):
            state, first_epochs = (stored, []) if stored else _first_state(problem, scheme, request, start, scratch)
        listener = progress if callable(progress) else None
        watcher = Watcher(comm, display, journal, clock, state.seconds, listener)
        supervisor = Supervisor(request, state, lambda grid: scheme.discretise(grid, scratch), watcher)
        stack.callback(supervisor.close)
        if stored:
            journal.recall(supervisor.level)
            display.say(f"resuming after epoch {len(stored.records)}")
        else:
            journal.begin(state.grid)
            for epoch in first_epochs:
                watcher.after_epoch(state, epoch)
            state.note(Action.BEGIN, "the first guess is ready")
        check = ParticleCheck(comm, problem, settings)

        def inspect(answer: Answer, evidence: Evidence, is_brief: bool) -> dict[str, Any] | None:
            deadline = clock.for_brief_flight() if is_brief else clock.for_flight()
            fly = check.fly_briefly if is_brief else check.fly
            with watching(Deadline()):
                file = on_root(comm, lambda: _export(answer, journal))
            try:
                with watching(deadline), stage("flying particles"):
                    flown = fly(answer, file, evidence.prediction)
            except Stopped:
                return None
            if flown is not None:
                display.say(flight_line(flown, problem.target is not None))
            return flown

        result = supervisor.run(inspect)
        with watching(Deadline()), stage("writing the results"):
            on_root(comm, lambda: _publish(problem, scheme, result, check, journal, watcher))


@contextlib.contextmanager
def _explaining_a_stop(clock: Clock) -> Iterator[None]:
    """A stop gets this far only if there is no result to end with."""
    try:
        yield
    except Stopped as error:
        advice = "" if clock.is_signalled() else " Raise it, or ask for a smaller grid."
        error.args = (f"{error} while {stage_of(error)}, before this run had any result.{advice}",)
        raise


def _first_state(
    problem: Problem, scheme: Scheme, request: Request, start: Start, scratch: Path
) -> tuple[State, list[Epoch]]:
    penalty = request.first_penalty()
    if isinstance(start, Earlier):
        if len(start.summary["states"]) != len(problem.states):
            raise InputError("start: is the solution of a problem with another number of states")
        if request.hard and start.summary["status"] == "converged" and not request.settings.plain:
            penalty = max(penalty, start.summary["penalty"] or 0)
    first = scheme.first(start, penalty, scratch)
    is_gradual = request.settings.mismatch_continuation and not request.traits.matched
    return State(first.grid, Iteration(first.multiplier), penalty, mismatch=0.0 if is_gradual else 1.0), first.epochs


def _export(answer: Answer, journal: Journal) -> Path:
    file = journal.folder.staging / FILE_NAME
    answer.write_policy(file)
    return file


def _longest_hold(result: Result, check: ParticleCheck, clock: Clock) -> dict[str, Any] | None:
    evidence = result.evidence
    if not evidence.is_confirmed or result.status == "max_seconds":
        return None
    work = evidence.size.unknowns * evidence.size.steps
    try:
        with watching(clock.for_brief_flight()):
            return check.longest_hold(evidence.request.cost_scale(0.0), work)
    except Stopped:
        return None


def _publish(
    problem: Problem, scheme: Scheme, result: Result, check: ParticleCheck, journal: Journal, watcher: Watcher
) -> None:
    answer, evidence = result.answer, result.evidence
    extras = check.samples if evidence.flown else {}
    if not evidence.flown:
        _export(answer, journal)
    hold = _longest_hold(result, check, watcher.clock)
    if hold:
        add_member(journal.folder.staging / FILE_NAME, "hold", hold["period"])
    stability = Stability(problem, answer.times, scheme.lam)
    fields_of = functools.partial(fields_at, problem, answer.times, scheme.lam, stability)
    answer.write_fields(journal.folder.staging, fields_of, extras)
    summary = report.summary(problem, result, stability.report())
    summary |= {"hold": hold, "inputs": answer.inputs, "ranks": watcher.comm.size, "run": journal.identity.run}
    if result.status not in ("converged", *RESUMABLE) and (fall := steepest_fall(problem)):
        summary["warnings"].append(fall.description)
    summary["seconds"]["total"] = watcher.seconds
    summary["history"] = summary.pop("history")  # the long list goes last
    journal.folder.publish(summary, scheme.name)
