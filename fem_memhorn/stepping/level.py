"""The part of a `Discretisation` that all schemes share: sweeps on as many ranks as the grid can use."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import SweepFailed
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.parallel import Team, on_root
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.stepping.sweeps import Sweeps
from fem_memhorn.storage.history import History

NEWTON_SHARE, NEWTON_RANGE = 0.003, (1e-9, 1e-3)  # Newton need be no more exact than the iterate that it works for
BLOWN_UP = 1e6  # total mass


@dataclass
class Setting[Survey]:
    """What all the grids of one solve share. The planner exists on rank 0 alone."""

    comm: MPI.Comm
    problem: Problem
    settings: Settings
    survey: Survey
    lam: float
    planner: Any


class SweptLevel:
    ends: Ends

    def __init__(self, team: Team, lam: float, times: Floats, scratch: Path, build: Callable[[], Sweeps]) -> None:
        self._team, self._lam = team, lam
        self._times, self._scratch = times, scratch
        self._sweeps: Any = None  # on the team's ranks alone
        self._swept: Floats | None = None
        try:
            team.run(lambda: setattr(self, "_sweeps", build()))
        except BaseException:
            self.close()
            raise

    def backward(self, terminal: Floats, residual: float, mismatch: float) -> Floats:
        tolerance = self._lam * float(np.clip(NEWTON_SHARE * residual, *NEWTON_RANGE))
        self._swept = None
        start: Floats = self._team.run(lambda: self._sweeps.backward(self.ends.value(terminal), tolerance, mismatch))
        self._swept = terminal if mismatch == 1 else None
        self._start = start + self.ends.start_offset
        return self._start

    def forward(self) -> Floats:
        masses: Floats = self._team.run(lambda: self._sweeps.forward(self.ends.initial))
        if not abs(masses).sum() < BLOWN_UP:
            raise SweepFailed("the forward sweep blew up")
        return self.ends.observe(masses)

    def stream_history(self, consume: Callable[[Iterator[Floats]], None]) -> None:
        def stream() -> None:
            sweeps = self._sweeps
            steps = range(sweeps.steps + 1 if sweeps.remembers else 0)
            values = (sweeps.operator.whole(sweeps.history[2 * k]) for k in steps)
            try:
                if self._team.comm.rank == 0:
                    consume(values)
            finally:
                for _ in values:  # the other ranks are still sending
                    pass

        self._team.run(stream)

    def recall_history(self, read: Callable[[int], Floats]) -> None:
        values = (on_root(self._team.comm, functools.partial(read, k)) for k in range(len(self._times)))
        self._team.run(lambda: self._sweeps.recall(values))

    def close(self) -> None:
        if self._sweeps is not None:
            self._sweeps.close()
            self._sweeps = None
        self._team.close()

    def _path(self, terminal: Floats) -> tuple[History, History]:
        """The swept values and the masses at each time, whole. Only rank 0 may read them."""
        if self._swept is not terminal:
            self.backward(terminal, 1e-3, 1.0)
            self.forward()
        is_root = self._team.everyone.rank == 0
        width = len(self.ends.initial) if is_root else 0
        values, masses = (History(len(self._times), width, self._scratch) for _ in range(2))

        def gather() -> None:
            sweeps = self._sweeps
            for k in range(len(self._times)):
                value = sweeps.operator.whole(sweeps.history[2 * k])
                mass = sweeps.operator.whole(sweeps.masses[k])
                if is_root:
                    values[k], masses[k] = value, mass
            values.check()
            masses.check()

        self._team.run(gather)
        return values, masses
