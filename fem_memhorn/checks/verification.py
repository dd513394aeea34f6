"""The check that ends every solve: do flown particles do what the solver says?"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.arrays import Floats
from fem_memhorn.checks.audit import Audit
from fem_memhorn.checks.crowd import Course, fly_crowd
from fem_memhorn.geometry.pieces import cut_steps
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.parallel import on_root, together
from fem_memhorn.particles import flight_times
from fem_memhorn.policy import Policy
from fem_memhorn.recursion.claim import Promise
from fem_memhorn.recursion.discretisation import Answer

LEAST_STEPS = 24
SECOND_STEPS = 3  # times as many, in the flight that must confirm a disagreement
REFERENCE_POINTS = 40_000  # of each end density
SCOUT_SHARE, FEWEST_SCOUTS = 1 / 16, 500
SHOWN_ENDS = 2000


class Inspection:
    """Flies particles under an exported policy. `samples` are those of the last flight, on rank 0."""

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings, signalled: Callable[[], bool]) -> None:
        self._comm, self._problem, self._settings = comm, problem, settings
        self._signalled = signalled
        self.samples: dict[str, Floats] = {}

    def fly(self, answer: Answer, file: Path, promise: Promise) -> dict[str, Any] | None:
        """`flown` for the summary, or None if asked to stop. Collective."""
        with together(self._comm):
            course = Course(self._problem, answer.walls, Policy(file), self._signalled)
        times = flight_times(answer.times, LEAST_STEPS)
        first = self._attempt(course, answer, promise, times, 0)
        if first is None or first["agrees"]:
            return first
        return self._attempt(course, answer, promise, cut_steps(times, SECOND_STEPS), 1)

    def _attempt(
        self, course: Course, answer: Answer, promise: Promise, times: Floats, number: int
    ) -> dict[str, Any] | None:
        comm, seed = self._comm, [self._settings.seed, number]
        audit: Any = None  # on rank 0 alone

        def prepare() -> tuple[Floats, Floats]:
            nonlocal audit
            audit = Audit(course, answer, promise, np.random.default_rng([*seed, 0]))
            starts = audit.claim.start.draw(self._settings.particles, audit.rng)
            return starts, audit.scout(starts[: max(int(SCOUT_SHARE * len(starts)), FEWEST_SCOUTS)], times, [*seed, 1])

        crowd: Any = fly_crowd(comm, course, *on_root(comm, prepare), [*seed, 2])
        if comm.allreduce(self._signalled(), MPI.LOR):
            return None

        def report() -> dict[str, Any]:
            self.samples = {"flown_ends": crowd.ends[:SHOWN_ENDS], "flown_paths": audit.flights[-1].paths}
            found: dict[str, Any] = audit.report(crowd, REFERENCE_POINTS)
            return found

        return on_root(comm, report)
