"""Flying particles under a solve's policy, in the time that there is."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_memhorn.checkpoints.journal import Journal
from fem_memhorn.checks.verification import ParticleCheck
from fem_memhorn.driver.clock import Clock
from fem_memhorn.model import Problem, Settings
from fem_memhorn.output.messages import flight_line
from fem_memhorn.output.progress import Progress
from fem_memhorn.recursion.answer import Answer, Prediction
from fem_memhorn.runtime.deadline import Deadline, Stopped, watching
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.runtime.stages import stage
from fem_memhorn.storage.policy_file import FILE_NAME
from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.state import Flown


class Inspector:
    """The supervisor's `Flights`. Particles follow the very file that will be published."""

    def __init__(
        self, comm: MPI.Comm, problem: Problem, settings: Settings, journal: Journal, clock: Clock, display: Progress
    ) -> None:
        self.check = ParticleCheck(comm, problem, settings)
        self._comm = comm
        self._has_target = problem.target is not None
        self._journal = journal
        self._clock = clock
        self._display = display
        self._staged: Answer | None = None

    def fly(self, answer: Answer, prediction: Prediction, is_brief: bool = False) -> Flown | None:
        """Collective."""
        file = on_root(self._comm, lambda: self.stage_policy(answer))
        deadline = self._clock.for_brief_flight() if is_brief else self._clock.for_flight()
        fly = self.check.fly_briefly if is_brief else self.check.fly
        try:
            with watching(deadline), stage("flying particles"):
                flown = fly(answer, file, prediction)
        except Stopped:
            return None
        if flown is not None:
            self._display.say(flight_line(flown, self._has_target))
        return flown

    def stage_policy(self, answer: Answer) -> Path:
        """Write its file, unless that is done. On rank 0."""
        file = self._journal.folder.staging / FILE_NAME
        if answer is not self._staged:
            with watching(Deadline()):
                answer.write_policy(file)
            self._staged = answer
        return file

    def longest_hold(self, evidence: Evidence) -> dict[str, Any] | None:
        """Of the policy last flown, or None if the solve must stop first. On rank 0."""
        try:
            with watching(self._clock.for_brief_flight()):
                return self.check.longest_hold(evidence.request.negligible_cost, evidence.accuracy.work)
        except Stopped:
            return None
