"""The check that ends every solve: do flown particles do what the solver says?"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.checks.arrival import REFERENCE_POINTS
from fem_memhorn.checks.ensemble import Ensemble, fly_ensemble
from fem_memhorn.checks.loop import FEW_PARTICLES, ClosedLoop
from fem_memhorn.checks.sampling import Sampling
from fem_memhorn.checks.verdict import REPLICATES, Verdict
from fem_memhorn.errors import InputError
from fem_memhorn.flight.particles import flight_times
from fem_memhorn.geometry import cut_steps
from fem_memhorn.model import Problem, Settings
from fem_memhorn.policy import Policy
from fem_memhorn.recursion.answer import Answer, Prediction
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.runtime.parallel import on_root, together

LEAST_STEPS = 24  # of a flight, however few the solver took
SECOND_STEPS = 3  # times as many, in the flight that must confirm a disagreement
SUBSAMPLE_SHARE = 1 / 16  # of the particles, which fly again on shorter steps
CROWD_SHARE = 1 / 5  # agents that feel each other share their errors, so it takes more of them
SHOWN_ENDS = 2000  # in the pictures


@dataclass(frozen=True)
class Attempt:
    number: int  # which picks its random streams
    times: Floats
    particles: int
    reference_points: int
    is_brief: bool = False


@dataclass
class Launch:
    """The ensemble's starts, and steps that fly them well."""

    starts: Floats
    times: Floats


class ParticleCheck:
    """Flies particles under an exported policy. `samples` are those of the last flight, on rank 0.

    Every flight raises `Stopped`, on all the ranks that share it, once the deadline has passed.
    """

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings) -> None:
        self._comm = comm
        self._problem = problem
        self._settings = settings
        self.samples: dict[str, Floats] = {}
        self._last_flight: tuple[ClosedLoop, Launch] | None = None

    def fly(self, answer: Answer, file: Path, prediction: Prediction) -> dict[str, Any]:
        """`flown` for the summary. Collective."""
        loop = self._closed_loop(answer, file)
        first = Attempt(0, flight_times(answer.times, LEAST_STEPS), self._settings.particles, REFERENCE_POINTS)
        flown = self._fly(loop, answer, prediction, first)
        if flown["agrees"]:
            return flown
        second = replace(first, number=1, times=cut_steps(first.times, SECOND_STEPS))
        return self._fly(loop, answer, prediction, second)

    def fly_briefly(self, answer: Answer, file: Path, prediction: Prediction) -> dict[str, Any] | None:
        """Likewise, once and with few particles, for a solve that is out of time. None if they cannot be flown."""
        loop = self._closed_loop(answer, file)
        particles = 2 * FEW_PARTICLES
        reference_points = min(REFERENCE_POINTS, REPLICATES * particles)
        attempt = Attempt(0, flight_times(answer.times, LEAST_STEPS), particles, reference_points, is_brief=True)
        try:
            return self._fly(loop, answer, prediction, attempt)
        except InputError:  # an unfinished policy may throw them to infinity, and that must not lose the result
            return None

    def longest_hold(self, negligible_cost: float, work: int) -> dict[str, Any] | None:
        """Of the policy last flown. On rank 0."""
        if self._last_flight is None:
            return None
        loop, launch = self._last_flight
        seed = [self._settings.seed, 2]  # after those of the two attempts
        sampling = Sampling(loop, launch.starts, launch.times, negligible_cost, self._settings.tolerance, seed)
        return sampling.longest_hold(work)

    def _closed_loop(self, answer: Answer, file: Path) -> ClosedLoop:
        with together(self._comm):
            check_deadline()
            return ClosedLoop(self._problem, answer.walls, Policy(file))

    def _fly(self, loop: ClosedLoop, answer: Answer, prediction: Prediction, attempt: Attempt) -> dict[str, Any]:
        drawing_seed, subsample_seed, ensemble_seed = ([self._settings.seed, attempt.number, k] for k in range(3))
        verdict: Verdict  # on rank 0 alone

        def prepare() -> Launch:
            nonlocal verdict
            verdict = Verdict(loop, answer, prediction, np.random.default_rng(drawing_seed))
            starts = verdict.draw_starts(attempt.particles)
            share = SUBSAMPLE_SHARE if self._problem.crowd is None else CROWD_SHARE
            subsample = starts[: max(int(share * len(starts)), FEW_PARTICLES)]
            return Launch(starts, verdict.fly_subsample(subsample, attempt.times, subsample_seed, attempt.is_brief))

        launch = on_root(self._comm, prepare)
        ensemble = fly_ensemble(self._comm, loop, launch.starts, launch.times, ensemble_seed)

        def report() -> dict[str, Any]:
            assert ensemble is not None
            flown = verdict.report(ensemble, attempt.reference_points)
            self.samples = self._for_pictures(verdict, ensemble)
            self._last_flight = (loop, launch)
            return flown

        return on_root(self._comm, report)

    def _for_pictures(self, verdict: Verdict, ensemble: Ensemble) -> dict[str, Floats]:
        """By their names in the result's file."""
        places = ensemble.places[:SHOWN_ENDS]
        finest = verdict.flights[-1]
        samples = {"flown_ends": places[:, -1], "flown_paths": finest.paths}
        if self._problem.waypoints:
            samples["flown_times"] = finest.times
        for k in range(len(self._problem.waypoints)):
            samples[f"waypoints/{k}/flown"] = places[:, k]
            if k in verdict.targets:
                samples[f"waypoints/{k}/wanted"] = verdict.targets[k][0][:SHOWN_ENDS]
        return samples
