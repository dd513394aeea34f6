"""A whole solve: start or resume, supervise, and publish."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from fem_memhorn.checkpoints.checkpoint import stored_scheme
from fem_memhorn.checkpoints.journal import Journal
from fem_memhorn.driver.clock import Clock
from fem_memhorn.driver.inspector import Inspector
from fem_memhorn.driver.publishing import publish
from fem_memhorn.driver.schemes import choose_scheme
from fem_memhorn.driver.watcher import Listener, Watcher
from fem_memhorn.errors import InputError
from fem_memhorn.model import Problem, Settings
from fem_memhorn.output.progress import Progress
from fem_memhorn.output.report import settings_table
from fem_memhorn.recursion.discretisation import Scheme
from fem_memhorn.recursion.guess import Earlier, Start
from fem_memhorn.recursion.iteration import Iteration
from fem_memhorn.runtime.deadline import Deadline, Stopped, watching
from fem_memhorn.runtime.parallel import on_root, stop_requests
from fem_memhorn.runtime.stages import stage, stage_of
from fem_memhorn.storage.folder import CHECKPOINT
from fem_memhorn.supervision.request import Request
from fem_memhorn.supervision.state import State
from fem_memhorn.supervision.supervisor import Supervisor
from fem_memhorn.supervision.terms import Action, Status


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
    listener = progress if callable(progress) else None
    is_shown = bool(progress) and listener is None and comm.rank == 0
    with contextlib.ExitStack() as stack:
        clock = stack.enter_context(_on_the_clock(comm, settings.max_seconds))
        display = stack.enter_context(contextlib.closing(Progress(is_shown, problem.is_targeted)))

        resumed_scheme = on_root(comm, lambda: stored_scheme(folder / CHECKPOINT) if resume else None)
        with stage("surveying the problem and searching for routes"):
            scheme = choose_scheme(comm, problem, settings, display.say, resumed_scheme)
        request = _request(problem, settings, scheme)

        journal = stack.enter_context(contextlib.closing(Journal(comm, problem, settings, scheme, checkpoints)))
        with stage("opening the folder"):
            stored = journal.open(folder, resume, overwrite)
        if stored and journal.has_finished(settings_table(settings)):
            display.say(f"{folder} holds the finished result; overwrite it to solve again")
            return
        with stage("laying the first grid"):
            state = stored or _first_state(problem, scheme, request, start, scratch, clock)

        watcher = Watcher(comm, display, journal, clock, stored.seconds if stored else 0.0, listener)
        inspector = Inspector(comm, problem, settings, journal, clock, display)
        discretise = functools.partial(scheme.discretise, scratch=scratch)
        supervisor = stack.enter_context(contextlib.closing(Supervisor(request, state, discretise, watcher, inspector)))
        if stored:
            journal.recall(supervisor.level)
            display.say(f"resuming after epoch {len(stored.records)}")
        else:
            journal.begin(state.grid)
            for record in state.records:
                watcher.after_epoch(record)

        result = supervisor.run()
        with watching(Deadline()), stage("writing the results"):
            on_root(comm, lambda: publish(problem, scheme, result, inspector, watcher))


@contextlib.contextmanager
def _on_the_clock(comm: MPI.Comm, max_seconds: float | None) -> Iterator[Clock]:
    """`Stopped` gets this far only if there is no result to end with."""
    with stop_requests(comm) as is_signalled:
        clock = Clock(max_seconds, is_signalled)
        try:
            with watching(clock.for_first_result()):
                yield clock
        except Stopped as error:
            advice = "" if clock.is_signalled() else " Raise it, or ask for a smaller grid."
            error.args = (f"{error} while {stage_of(error)}, before this run had any result.{advice}",)
            raise


def _request(problem: Problem, settings: Settings, scheme: Scheme) -> Request:
    return Request(
        settings,
        scheme.traits,
        scheme.lam,
        problem.soft_penalty,
        limited=problem.input_limits is not None,
        partly_soft=any(condition.penalty for condition in problem.conditions),
    )


def _first_state(
    problem: Problem, scheme: Scheme, request: Request, start: Start, scratch: Path, clock: Clock
) -> State:
    penalty = request.first_penalty()
    if isinstance(start, Earlier):
        if len(start.summary["states"]) != len(problem.states):
            raise InputError("start: is the solution of a problem with another number of states")
        if request.hard and start.summary["status"] == Status.CONVERGED and not request.settings.plain:
            penalty = max(penalty, start.summary["penalty"] or 0)
    first = scheme.first(start, penalty, scratch)
    is_gradual = request.settings.mismatch_continuation and not request.traits.matched
    state = State(first.grid, Iteration(first.multiplier), penalty, mismatch=0.0 if is_gradual else 1.0)
    for record in first.epochs:
        state.add_epoch(record, clock.seconds)
    state.begin_phase(Action.BEGIN, "the first guess is ready")
    return state
