"""The check that ends every solve: do flown particles do what the solver says?"""

from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.checks.batches import batches
from fem_memhorn.checks.ensemble import ClosedLoop, fly_ensemble
from fem_memhorn.checks.sampling import Sampling
from fem_memhorn.checks.verdict import Verdict
from fem_memhorn.errors import InputError
from fem_memhorn.flight.particles import flight_times
from fem_memhorn.geometry import cut_steps
from fem_memhorn.model import Problem, Settings
from fem_memhorn.policy import Policy
from fem_memhorn.recursion.answer import Answer, Prediction
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.runtime.parallel import on_root, together

LEAST_STEPS = 24
SECOND_STEPS = 3  # times as many, in the flight that must confirm a disagreement
REFERENCE_POINTS = 40_000  # of each end density
SUBSAMPLE_SHARE, SMALLEST_SUBSAMPLE = 1 / 16, 500
CROWD_SHARE = 1 / 5  # agents that feel each other share their errors, so it takes more of them
SHOWN_ENDS = 2000
BRIEF_PARTICLES = 1000  # the fewest that a user may ask for


class ParticleCheck:
    """Flies particles under an exported policy. `samples` are those of the last flight, on rank 0.

    Every flight raises `Stopped`, on all the ranks that share it, once the deadline has passed.
    """

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings) -> None:
        self._comm, self._problem, self._settings = comm, problem, settings
        self.samples: dict[str, Floats] = {}
        self._flown: tuple[ClosedLoop, Floats, Floats] | None = None  # with its starts and its steps

    def fly(self, answer: Answer, file: Path, prediction: Prediction) -> dict[str, Any]:
        """`flown` for the summary. Collective."""
        loop = self._closed_loop(answer, file)
        times = flight_times(answer.times, LEAST_STEPS)
        first = self._attempt(loop, answer, prediction, times, 0)
        if first["agrees"]:
            return first
        return self._attempt(loop, answer, prediction, cut_steps(times, SECOND_STEPS), 1)

    def fly_briefly(self, answer: Answer, file: Path, prediction: Prediction) -> dict[str, Any] | None:
        """Likewise, once and with few particles, for a solve that is out of time. None if they cannot be flown."""
        loop = self._closed_loop(answer, file)
        try:
            return self._attempt(loop, answer, prediction, flight_times(answer.times, LEAST_STEPS), 0, is_brief=True)
        except InputError:  # an unfinished policy may throw them to infinity, and that must not lose the result
            return None

    def longest_hold(self, negligible_cost: float, work: int) -> dict[str, Any] | None:
        """Of the policy last flown. On rank 0."""
        settings = self._settings
        if self._flown is None:
            return None
        return Sampling(*self._flown, negligible_cost, settings.tolerance, [settings.seed, 2]).longest_hold(work)

    def _closed_loop(self, answer: Answer, file: Path) -> ClosedLoop:
        with together(self._comm):
            check_deadline()
            return ClosedLoop(self._problem, answer.walls, Policy(file))

    def _attempt(
        self,
        loop: ClosedLoop,
        answer: Answer,
        prediction: Prediction,
        times: Floats,
        number: int,
        is_brief: bool = False,
    ) -> dict[str, Any]:
        comm, seed = self._comm, [self._settings.seed, number]
        particles = BRIEF_PARTICLES if is_brief else self._settings.particles
        reference_points = min(REFERENCE_POINTS, 8 * particles) if is_brief else REFERENCE_POINTS
        verdict: Verdict  # on rank 0 alone

        def prepare() -> tuple[Floats, Floats]:
            nonlocal verdict
            verdict = Verdict(loop, answer, prediction, np.random.default_rng([*seed, 0]))
            starts = np.vstack([verdict.start.draw(rows.stop - rows.start, verdict.rng) for rows in batches(particles)])
            count = max(
                int((CROWD_SHARE if self._problem.crowd else SUBSAMPLE_SHARE) * len(starts)), SMALLEST_SUBSAMPLE
            )
            self._flown = loop, starts, verdict.fly_subsample(starts[:count], times, [*seed, 1], is_brief)
            return self._flown[1:]

        ensemble: Any = fly_ensemble(comm, loop, *on_root(comm, prepare), [*seed, 2])

        def report() -> dict[str, Any]:
            found: dict[str, Any] = verdict.report(ensemble, reference_points)
            places, flight = ensemble.places[:SHOWN_ENDS], verdict.flights[-1]
            self.samples = {"flown_ends": places[:, -1], "flown_paths": flight.paths}
            for k in range(len(self._problem.waypoints)):
                self.samples |= {"flown_times": flight.times, f"waypoints/{k}/flown": places[:, k]}
                if k in verdict.targets:
                    self.samples[f"waypoints/{k}/wanted"] = verdict.targets[k][0][:SHOWN_ENDS]
            return found

        return on_root(comm, report)
