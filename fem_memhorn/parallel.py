"""Keeping the ranks together: shared results, shared errors and a shared wish to stop.

Every function here is collective.
"""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

from fem_memhorn.errors import MemhornError


def wait(comm: MPI.Comm) -> None:
    """A barrier that sleeps, so that idle ranks leave the cores to those at work."""
    request, start = comm.Ibarrier(), time.perf_counter()
    while not request.Test():
        time.sleep(min(0.005, (time.perf_counter() - start) / 20))


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise an error from any rank on all of them. The body must not fail between collective calls."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if comm.size > 1:
        wait(comm)
        reports = comm.allgather(None if failure is None else _portable(failure, comm.rank))
        first = next((report for report in reports if report is not None), None)
        if first is not None and first is not reports[comm.rank]:
            raise first
    if failure is not None:
        raise failure


def _portable(error: Exception, rank: int) -> Exception:
    if isinstance(error, MemhornError):
        return type(error)(str(error))
    return RuntimeError(f"rank {rank} failed with {type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0, and give every rank its result or its error."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


class Team:
    """The first `size` ranks, which share some work while the others sleep."""

    def __init__(self, everyone: MPI.Comm, size: int) -> None:
        self.everyone = everyone
        self.size = min(max(size, 1), everyone.size)
        self.is_member = everyone.rank < self.size
        self.comm = everyone.Split(0 if self.is_member else MPI.UNDEFINED)

    def run[T](self, work: Callable[[], T]) -> T:
        """Do collective work on the members, and give its result or its error to the others too."""
        result: Any = None
        with together(self.everyone):
            if self.is_member:
                result = work()
        return self.everyone.bcast(result) if self.size < self.everyone.size else result

    def close(self) -> None:
        if self.comm != MPI.COMM_NULL:
            self.comm.Free()


@contextlib.contextmanager
def stop_requests(comm: MPI.Comm) -> Iterator[Callable[[], bool]]:
    """Give a function that says whether this rank has had SIGINT or SIGTERM."""
    received: list[int] = []
    previous: dict[int, Any] = {}

    def note(number: int, _frame: Any) -> None:
        if number == signal.SIGINT and number in received and comm.size == 1:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait; mpirun sees to that itself
        received.append(number)

    if threading.current_thread() is threading.main_thread():
        previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
