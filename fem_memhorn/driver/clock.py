"""How `max_seconds` and a signal are shared out among the stages of a solve."""

import math
import time
from collections.abc import Callable

from mpi4py import MPI
from numba.core import event

from fem_memhorn.runtime.deadline import Deadline, compiling

FINISHING_SECONDS = 1.0  # work that is nearly done when the solve must stop is not thrown away
# The overtime is for a first result, or for a short flight. As much again is left for writing the files.
LEAST_OVERTIME = 3.0  # seconds
OVERTIME_SHARE = 0.05  # of the limit


class _CompileListener(event.Listener):
    def on_start(self, _event: object) -> None:
        compiling.__enter__()

    def on_end(self, _event: object) -> None:
        compiling.__exit__()


event.register("numba:compile", _CompileListener())


class Clock:
    """Of one rank. No new work begins once it `is_late`; the deadlines say when work under way is dropped."""

    def __init__(self, max_seconds: float | None, is_signalled: Callable[[], bool]) -> None:
        self.is_signalled = is_signalled
        self._began = time.perf_counter()
        self._limit = self._began + (max_seconds or math.inf)
        self._overtime = max(LEAST_OVERTIME, OVERTIME_SHARE * (max_seconds or 0))
        self._signal_seen = math.inf
        self._compiled_before = compiling.seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def is_late(self) -> bool:
        return time.perf_counter() > self._limit

    def agree(self, comm: MPI.Comm) -> None:
        """Ranks that waited while another compiled get the same extension. Collective."""
        self._compiled_before = compiling.seconds - comm.allreduce(self._seconds_compiling(), MPI.MAX)

    def for_first_result(self) -> Deadline:
        def is_signalled() -> bool:
            return self._seconds_since_signal() > LEAST_OVERTIME

        return Deadline(self._limit + self._overtime, is_signalled, self._seconds_compiling)

    def for_better_result(self) -> Deadline:
        return Deadline(self._limit + FINISHING_SECONDS, lambda: self._seconds_since_signal() > FINISHING_SECONDS)

    def for_flight(self) -> Deadline:
        return Deadline(self._limit + FINISHING_SECONDS, self.is_signalled)

    def for_brief_flight(self) -> Deadline:
        return Deadline(self._limit + self._overtime, self.is_signalled)

    def _seconds_compiling(self) -> float:
        return compiling.seconds - self._compiled_before

    def _seconds_since_signal(self) -> float:
        now = time.perf_counter()
        if self.is_signalled():
            self._signal_seen = min(self._signal_seen, now)
        return now - self._signal_seen
