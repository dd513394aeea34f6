"""One solve's surroundings: its folder, its checkpoints, its clock and its display."""

import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import StorageError
from fem_memhorn.fem.edges import Channels
from fem_memhorn.geometry.shapes import Shape
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.output.folder import Folder
from fem_memhorn.output.progress import Progress
from fem_memhorn.parallel import on_root
from fem_memhorn.solver import checkpoint, fingerprint, report
from fem_memhorn.solver.level import Level
from fem_memhorn.solver.planning import Planner
from fem_memhorn.solver.recursion import Ending
from fem_memhorn.solver.state import State
from fem_memhorn.solver.survey import Survey, survey


class Run:
    """Every method is collective. `folder`, `planner` and `identity` exist on rank 0 alone."""

    folder: Folder
    planner: Planner
    identity: checkpoint.Identity
    state: State
    level: Level

    def __init__(
        self, comm: MPI.Comm, problem: Problem, settings: Settings, progress: bool, must_stop: Callable[[], bool]
    ) -> None:
        self.comm, self.problem, self.settings, self.must_stop = comm, problem, settings, must_stop
        self.progress, self._clock = Progress(progress and comm.rank == 0), time.perf_counter()
        self._stored: checkpoint.Checkpoint | None = None
        self.survey = on_root(comm, self._look)
        self.lam = settings.lambda_ or self.survey.safe_lambda

    def open(self, path: Path, resume: bool, overwrite: bool, saves: bool) -> State | None:
        """Take the folder, and return the stored state if there is one to go on from."""
        self.path, self._saves = path, saves

        def take() -> State | None:
            self.folder = Folder(path, resume, overwrite)
            if not self.folder.resumes:
                return None
            self._stored = stored = checkpoint.Checkpoint(self.folder.checkpoint)
            self.identity = stored.identity
            marks = fingerprint.fingerprint(self.problem, self.settings, self._outline, stored.identity.probes)
            if key := fingerprint.first_difference(stored.identity.marks, marks):
                raise StorageError(
                    f"{self.folder.checkpoint}: is the checkpoint of a different problem: {key} has changed; "
                    "choose another folder, or start again with --overwrite"
                )
            return stored.state

        return on_root(self.comm, take)

    def begin(self, state: State) -> None:
        """Set up the first grid, which may be a stored one."""

        def identify() -> bool:
            if self._stored is None:
                probes = fingerprint.probes_for(self._outline, state.grid.mesh.points)
                marks = fingerprint.fingerprint(self.problem, self.settings, self._outline, probes)
                self.identity = checkpoint.Identity(uuid.uuid4().hex, probes, marks)
            return self._stored is not None and self._stored.has_history

        def read(k: int) -> Floats:
            assert self._stored is not None
            return self._stored.history(k)

        has_history, self.state = on_root(self.comm, identify), state
        self.enter_level()
        if has_history:
            self.level.recall_history(read)
        self._stored = None

    def enter_level(self) -> None:
        grid = self.state.grid
        self._close_level()
        scratch, channels = self.path / "checkpoint", Channels(self.survey.metric, self.survey.safe_lambda)
        self.level = Level(self.comm, self.problem, self.settings, grid, channels, self.lam, scratch)
        self.progress.say(
            f"{'pilot' if grid.pilot else 'grid'}: {len(grid.mesh.points):,} unknowns, "
            f"{len(grid.times) - 1} steps, {self.level.ranks} of {self.comm.size} ranks"
        )

    def before_epoch(self) -> Ending | None:
        state = self.state
        if self._saves:
            self.level.stream_history(lambda rows: checkpoint.save(self.folder.checkpoint, self.identity, state, rows))
        if self.must_stop():
            return "interrupted"
        return "max_epochs" if len(state.records) >= self.settings.epoch_limit else None

    def after_epoch(self, record: dict[str, Any]) -> None:
        state, now = self.state, time.perf_counter()
        state.seconds, self._clock = state.seconds + now - self._clock, now
        context = {"epoch": len(state.records) + 1, "level": len(state.levels), "method": "memory"}
        context |= {"penalty": report.finite(state.penalty), "mismatch": state.mismatch, "seconds": state.seconds}
        state.records.append(context | record)
        self.progress.epoch(state.records[-1])

    def close(self) -> None:
        self.progress.close()
        self._close_level()
        if hasattr(self, "folder"):
            self.folder.close()

    def _close_level(self) -> None:
        if hasattr(self, "level"):
            self.level.close()
            del self.level

    def _look(self) -> Survey:
        shape = Shape(self.problem.domain, len(self.problem.states))
        self._outline, found = shape.outline, survey(self.problem, shape.outline)
        self.planner = Planner(self.problem, self.settings, shape, found)
        return found
