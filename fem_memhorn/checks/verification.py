"""The check that ends every solve: do flown particles do what the solver says?"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.checks.ensemble import ClosedLoop, fly_ensemble
from fem_memhorn.checks.sampling import Sampling
from fem_memhorn.checks.verdict import Verdict
from fem_memhorn.flight.particles import flight_times
from fem_memhorn.geometry import cut_steps
from fem_memhorn.model import Problem, Settings
from fem_memhorn.policy import Policy
from fem_memhorn.recursion.answer import Answer, Prediction
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import on_root, together

LEAST_STEPS = 24
SECOND_STEPS = 3  # times as many, in the flight that must confirm a disagreement
REFERENCE_POINTS = 40_000  # of each end density
SUBSAMPLE_SHARE, SMALLEST_SUBSAMPLE = 1 / 16, 500
CROWD_SHARE = 1 / 5  # agents that feel each other share their errors, so it takes more of them
SHOWN_ENDS = 2000


class ParticleCheck:
    """Flies particles under an exported policy. `samples` are those of the last flight, on rank 0."""

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings, signalled: Callable[[], bool]) -> None:
        self._comm, self._problem, self._settings = comm, problem, settings
        self._signalled = signalled
        self.samples: dict[str, Floats] = {}
        self._flown: tuple[ClosedLoop, Floats, Floats] | None = None  # with its starts and its steps

    def fly(self, answer: Answer, file: Path, prediction: Prediction) -> dict[str, Any] | None:
        """`flown` for the summary, or None if asked to stop. Collective."""
        with together(self._comm):
            loop = ClosedLoop(self._problem, answer.walls, Policy(file), self._signalled)
        times = flight_times(answer.times, LEAST_STEPS)
        first = self._attempt(loop, answer, prediction, times, 0)
        if first is None or first["agrees"]:
            return first
        return self._attempt(loop, answer, prediction, cut_steps(times, SECOND_STEPS), 1)

    def longest_hold(self, cost: float, work: int) -> dict[str, Any] | None:
        """Of the policy last flown. On rank 0."""
        settings = self._settings
        return self._flown and Sampling(*self._flown, cost, settings.tolerance, [settings.seed, 2]).longest_hold(work)

    def _attempt(
        self, loop: ClosedLoop, answer: Answer, prediction: Prediction, times: Floats, number: int
    ) -> dict[str, Any] | None:
        comm, seed = self._comm, [self._settings.seed, number]
        verdict: Verdict  # on rank 0 alone

        def prepare() -> tuple[Floats, Floats]:
            nonlocal verdict
            verdict = Verdict(loop, answer, prediction, np.random.default_rng([*seed, 0]))
            starts = verdict.start.draw(self._settings.particles, verdict.rng)
            count = max(
                int((CROWD_SHARE if self._problem.crowd else SUBSAMPLE_SHARE) * len(starts)), SMALLEST_SUBSAMPLE
            )
            self._flown = loop, starts, verdict.fly_subsample(starts[:count], times, [*seed, 1])
            return self._flown[1:]

        ensemble: Any = fly_ensemble(comm, loop, *on_root(comm, prepare), [*seed, 2])
        if comm.allreduce(self._signalled(), MPI.LOR):
            return None

        def report() -> dict[str, Any]:
            found: dict[str, Any] = verdict.report(ensemble, REFERENCE_POINTS)
            places, flight = ensemble.places[:SHOWN_ENDS], verdict.flights[-1]
            self.samples = {"flown_ends": places[:, -1], "flown_paths": flight.paths}
            for k in range(len(self._problem.waypoints)):
                self.samples |= {"flown_times": flight.times, f"waypoints/{k}/flown": places[:, k]}
                if k in verdict.targets:
                    self.samples[f"waypoints/{k}/wanted"] = verdict.targets[k][0][:SHOWN_ENDS]
            return found

        return on_root(comm, report)
