"""A whole solve: start or resume, supervise, and publish."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_memhorn.checks.verification import Inspection
from fem_memhorn.errors import InputError
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.output import report
from fem_memhorn.output.messages import flight_line
from fem_memhorn.output.progress import Progress
from fem_memhorn.parallel import on_root, stop_requests
from fem_memhorn.policy import FILE_NAME
from fem_memhorn.recursion.discretisation import Answer, Discretisation, Scheme
from fem_memhorn.recursion.search import Record, Search
from fem_memhorn.schemes import choose_scheme
from fem_memhorn.solution import Solution
from fem_memhorn.storage.checkpoint import holds_a_mesh
from fem_memhorn.storage.folder import CHECKPOINT
from fem_memhorn.storage.journal import Journal
from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.goal import Goal
from fem_memhorn.supervision.state import Action, State
from fem_memhorn.supervision.supervisor import Result, Supervisor

type Listener = Callable[[Record], None]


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
    progress: bool | Listener,
) -> None:
    """Solve, and leave the results in `folder`. Collective."""
    began = time.perf_counter()
    deadline = began + (settings.max_seconds or math.inf)
    with contextlib.ExitStack() as stack:
        signalled = stack.enter_context(stop_requests(comm))
        is_shown = bool(progress) and not callable(progress) and comm.rank == 0
        display = stack.enter_context(contextlib.closing(Progress(is_shown, problem.target is not None)))
        keep_mesh = on_root(comm, lambda: resume and holds_a_mesh(folder / CHECKPOINT))
        scheme = choose_scheme(comm, problem, settings, display.say, keep_mesh)
        goal = Goal(settings, scheme.traits, scheme.lam, problem.penalty, problem.input_limits is not None)
        journal = stack.enter_context(contextlib.closing(Journal(comm, problem, settings, scheme, checkpoints)))
        stored = journal.open(folder, resume, overwrite)
        if stored and journal.has_finished(report.settings_table(settings)):
            display.say(f"{folder} holds the finished result; overwrite it to solve again")
            return
        state = stored or _first_state(problem, scheme, goal, start)
        watcher = Watcher(comm, display, journal, signalled, began - state.seconds, deadline)
        watcher.listener = progress if callable(progress) else None
        supervisor = Supervisor(goal, state, lambda grid: scheme.discretise(grid, folder / "checkpoint"), watcher)
        stack.callback(supervisor.close)
        if stored:
            journal.recall(supervisor.level)
            display.say(f"resuming after epoch {len(stored.records)}")
        else:
            journal.begin(state.grid)
            if start is None and not settings.plain and settings.lambda_ is None:
                supervisor.improve_guess()
        inspection = Inspection(comm, problem, settings, lambda: signalled() or time.perf_counter() > deadline)

        def inspect(answer: Answer, evidence: Evidence) -> dict[str, Any] | None:
            file = on_root(comm, lambda: _export(answer, journal))
            flown = inspection.fly(answer, file, evidence.promise)
            if flown is not None:
                display.say(flight_line(flown, problem.target is not None))
            return flown

        result = supervisor.run(inspect)
        on_root(comm, lambda: _publish(problem, result, inspection, journal, watcher))


class Watcher:
    """The supervisor's `Observer`: it keeps the clock, the display and the checkpoints."""

    def __init__(
        self,
        comm: MPI.Comm,
        display: Progress,
        journal: Journal,
        signalled: Callable[[], bool],
        began: float,
        deadline: float,
    ) -> None:
        self.comm, self._signalled, self._deadline = comm, signalled, deadline
        self._display, self._journal, self._began = display, journal, began
        self.listener: Listener | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def must_stop(self) -> bool:
        return bool(self.comm.allreduce(self._signalled(), MPI.LOR))

    def is_late(self) -> bool:
        return bool(self.comm.allreduce(time.perf_counter() > self._deadline, MPI.LOR))

    def on_grid(self, level: Discretisation) -> None:
        size = level.size
        self._display.say(
            f"{'pilot' if size.pilot else 'grid'}: {size.unknowns:,} unknowns, "
            f"{size.steps} steps, {size.ranks} of {self.comm.size} ranks"
        )

    def before_epoch(self, state: State, level: Discretisation) -> None:
        if self._journal.is_due():
            self.checkpoint(state, level)

    def checkpoint(self, state: State, level: Discretisation) -> None:
        self._journal.save(state, level)

    def after_epoch(self, state: State, record: Record) -> None:
        state.seconds = self.seconds
        context = {"epoch": len(state.records) + 1, "level": len(state.levels), "method": "memory"}
        context |= {"penalty": report.finite(state.penalty), "mismatch": state.mismatch, "seconds": state.seconds}
        state.records.append(context | record)
        self._display.epoch(state.records[-1])
        if listener := self.listener:
            on_root(self.comm, lambda: listener(dict(state.records[-1])))

    def on_decision(self, action: Action, reason: str) -> None:
        if action is not Action.RAISE_PENALTY:  # the epoch lines show the penalty
            self._display.say(f"{reason}: {action}")


def _first_state(problem: Problem, scheme: Scheme, goal: Goal, start: Any) -> State:
    penalty = goal.first_penalty()
    if isinstance(start, Solution):
        if len(start.summary["states"]) != len(problem.states):
            raise InputError("start: is the solution of a problem with another number of states")
        if goal.hard and start.status == "converged" and not goal.settings.plain:
            penalty = max(penalty, start.summary["penalty"] or 0)
    first = scheme.first(start)
    is_gradual = goal.settings.mismatch_continuation and not goal.traits.matched
    return State(first.grid, Search(first.terminal), penalty, mismatch=0.0 if is_gradual else 1.0)


def _export(answer: Answer, journal: Journal) -> Path:
    file = journal.folder.staging / FILE_NAME
    answer.write_policy(file)
    return file


def _publish(problem: Problem, result: Result, inspection: Inspection, journal: Journal, watcher: Watcher) -> None:
    extras = inspection.samples if result.evidence.flown else {}
    if not result.evidence.flown:
        _export(result.answer, journal)
    stability = result.answer.write_fields(journal.folder.staging, extras)
    summary = report.summary(problem, result, stability)
    summary |= {"inputs": result.answer.inputs, "ranks": watcher.comm.size, "run": journal.identity.run}
    summary["seconds"]["total"] = watcher.seconds
    summary["history"] = summary.pop("history")  # the long list goes last
    journal.folder.publish(summary, result.answer.format_version)
