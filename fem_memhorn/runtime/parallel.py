"""Keeping the ranks together: shared results, shared errors and a shared wish to stop.

Every function here is collective.
"""

import contextlib
import math
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

from fem_memhorn.errors import MemhornError
from fem_memhorn.runtime.stages import MARKS

PATIENCE = 10.0  # seconds that a rank with an error waits for the others to leave their collective work
LONGEST_NAP = 0.005  # seconds


def wait(comm: MPI.Comm, patience: float = math.inf) -> bool:
    """A barrier that sleeps, so that idle ranks leave the cores to those at work. False if patience runs out."""
    request = comm.Ibarrier()
    start = time.perf_counter()
    while not request.Test():
        waited = time.perf_counter() - start
        nap = min(LONGEST_NAP, waited / 20)  # so that napping lengthens a short wait by little
        time.sleep(nap)
        patience -= nap  # and not by the clock, which runs on while a job is suspended
        if patience < 0:
            return False
    return True


@contextlib.contextmanager
def together(comm: MPI.Comm, is_collective: bool = False) -> Iterator[None]:
    """Raise an error from any rank on all of them.

    A body that `is_collective` must use another communicator. There the other ranks may be left waiting in MPI for
    the one that failed, and nothing can reach them; then the error is printed and the job is ended.
    """
    failure: BaseException | None = None
    try:
        yield
    except BaseException as error:
        failure = error
    if comm.size > 1:
        is_own = failure is not None and not is_shared(failure, comm)
        if not wait(comm, PATIENCE if is_collective and is_own else math.inf):
            _abort(comm, failure)
        reports = comm.allgather(None if failure is None else _portable(failure, comm.rank))
        first = next((rank for rank, report in enumerate(reports) if report is not None), comm.rank)
        if first != comm.rank and (failure is None or is_own):
            failure = reports[first]
    if failure is not None:
        vars(failure)["_ranks"] = comm.size
        raise failure


def is_shared(error: BaseException | None, comm: MPI.Comm) -> bool:
    """Whether every rank is known to have this error. Not collective."""
    return bool(getattr(error, "_ranks", 1) >= comm.size)


def _abort(comm: MPI.Comm, error: BaseException | None) -> None:
    heading = f"fem-memhorn: error: rank {comm.rank} failed while the others were waiting for it, so the job ends\n"
    print(heading + "".join(traceback.format_exception(error)), end="", file=sys.stderr, flush=True)
    time.sleep(0.5)  # mpirun drops the output that it has not yet passed on
    comm.Abort(1)


def _portable(error: BaseException, rank: int) -> BaseException:
    """A stand-in that is sure to pickle."""
    copy = _of_known_kind(error, rank)
    vars(copy).update({mark: vars(error)[mark] for mark in MARKS if mark in vars(error)})
    return copy


def _of_known_kind(error: BaseException, rank: int) -> BaseException:
    if isinstance(error, MemhornError):
        return type(error)(str(error))
    for kind in (KeyboardInterrupt, MemoryError):
        if isinstance(error, kind):
            return kind(f"on rank {rank}: {error}")
    return RuntimeError(f"rank {rank} failed with {type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0, and give every rank its result or its error."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return _broadcast(comm, result) if comm.size > 1 else result  # type: ignore[return-value]


def _broadcast(comm: MPI.Comm, result: Any) -> Any:
    """Before MPI 4, the communicator's own `bcast` fails on a pickle of 2 GiB."""
    return pkl5.Intracomm(comm).bcast(result)


@contextlib.contextmanager
def all_or_none(comm: MPI.Comm) -> Iterator[None]:
    """`together`, for a body that is collective over this same communicator."""
    spare = comm.Dup()
    try:
        with together(spare, is_collective=True):
            yield
    finally:
        spare.Free()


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
        with together(self.everyone, is_collective=self.size > 1):
            if self.is_member:
                result = work()
        return _broadcast(self.everyone, result) if self.size < self.everyone.size else result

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
