"""A solve's hold on its folder: recognising the problem again, and saving checkpoints."""

import math
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_memhorn.checkpoints import checkpoint
from fem_memhorn.checkpoints.fingerprint import Fingerprint
from fem_memhorn.errors import StorageError
from fem_memhorn.model import Problem, Settings
from fem_memhorn.recursion.discretisation import Discretisation, Grid, Scheme
from fem_memhorn.recursion.iteration import Secants
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.storage.folder import Folder
from fem_memhorn.supervision.state import State

SAVING_SHARE = 0.02  # of the time, spent on checkpoints
LONGEST_PAUSE = 60.0  # seconds between two of them


class Journal:
    """Every method is collective. `folder` and `identity` exist on rank 0 alone."""

    folder: Folder
    identity: checkpoint.Identity

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings, scheme: Scheme, saves: bool) -> None:
        self._comm = comm
        self._problem = problem
        self._settings = settings
        self._scheme = scheme
        self._saves = saves
        self._stored: checkpoint.Checkpoint | None = None  # on rank 0, until its history is recalled
        self._due = -math.inf

    def open(self, path: Path, resume: bool, overwrite: bool) -> State | None:
        """Take the folder, and return the stored state if there is one to go on from."""

        def take() -> State | None:
            self.folder = Folder(path, resume, overwrite)
            if not self.folder.resumes:
                return None
            self._stored = stored = checkpoint.Checkpoint(self.folder.checkpoint)
            fingerprint = stored.identity.fingerprint
            key = fingerprint.first_difference(self._problem, self._settings, self._scheme)
            if key:
                raise StorageError(
                    f"{self.folder.checkpoint}: is the checkpoint of a different problem: {key} has changed; "
                    "choose another folder, or start again with --overwrite"
                )
            if fingerprint.digests is None:
                fingerprint = Fingerprint.of(self._problem, self._settings, self._scheme, fingerprint.probes)
            self.identity = checkpoint.Identity(stored.identity.run, fingerprint)
            return stored.state

        state = on_root(self._comm, take)
        if state is not None and self._comm.rank > 0:  # the acceleration runs on rank 0 alone
            state.iteration.secants = Secants()
        return state

    def has_finished(self, settings: dict[str, Any]) -> bool:
        return on_root(self._comm, lambda: self.folder.has_finished(self.identity.run, settings))

    def begin(self, grid: Grid) -> None:
        """Name a new run."""

        def identify() -> None:
            fingerprint = Fingerprint.of(self._problem, self._settings, self._scheme, self._scheme.probes(grid))
            self.identity = checkpoint.Identity(uuid.uuid4().hex, fingerprint)

        on_root(self._comm, identify)

    def recall(self, level: Discretisation) -> None:
        """Give a resumed run its history."""
        stored = self._stored
        self._stored = None

        def read(k: int) -> Floats:
            assert stored is not None
            return stored.history(k)

        if on_root(self._comm, lambda: stored is not None and stored.has_history):
            level.recall_history(read)

    def is_due(self) -> bool:
        return self._saves and bool(self._comm.bcast(time.monotonic() >= self._due))

    def save(self, state: State, level: Discretisation | None) -> None:
        """Without a level no history is stored, and a resumed run sweeps it anew."""
        if not self._saves:
            return

        def write(history: Iterator[Floats]) -> None:
            self.identity.fingerprint.follow(self._problem, level)
            checkpoint.save(self.folder.checkpoint, self._scheme.name, self.identity, state, history)

        began = time.monotonic()
        if level is None:
            on_root(self._comm, lambda: write(iter([])))
        else:
            level.stream_history(write)
        spent = time.monotonic() - began
        self._due = began + min(spent / SAVING_SHARE, LONGEST_PAUSE)

    def close(self) -> None:
        if hasattr(self, "folder"):
            self.folder.close()
