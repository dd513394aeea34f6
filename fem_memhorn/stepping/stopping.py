"""Leaving a sweep at the deadline, on all its ranks at once."""

from mpi4py import MPI

from fem_memhorn.runtime.deadline import Stopped, check_deadline
from fem_memhorn.runtime.parallel import together


def stop_if_late(comm: MPI.Comm) -> None:
    """Raise `Stopped` on every rank if any is past its deadline. Collective, at the price of one reduction."""
    if comm.size == 1:
        check_deadline()
        return
    stop: Stopped | None = None
    try:
        check_deadline()
    except Stopped as error:
        stop = error
    if comm.allreduce(stop is not None, MPI.LOR):
        with together(comm):
            if stop is not None:
                raise stop
