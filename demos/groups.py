"""Several solves at once: the ranks form groups, and rank 0 shows how all of them are getting on."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

from fem_memhorn.runtime.parallel import stop_requests, together

COLUMN = 19
FIRST_PAUSE, LATER_PAUSE = 2.0, 0.25  # between rows: in seconds, and as a share of the time so far


class Board:
    """A column for each job and a row now and then, since `mpirun` gives no terminal to redraw."""

    def __init__(self, comm: MPI.Comm, jobs: list[str]) -> None:
        self._comm, self._news = comm, dict.fromkeys(jobs, "waiting")
        self._began, self._shown_at, self._shown = time.perf_counter(), 0.0, dict(self._news)
        self._sent: list[MPI.Request] = []
        self._working = set(range(1, comm.size))
        if comm.rank == 0:
            _print_row("seconds", jobs)

    def post(self, job: str, text: str) -> None:
        if self._comm.rank:
            self._sent.append(self._comm.isend((job, text), 0))
            return
        self._news[job] = text
        self._refresh()

    def close(self) -> None:
        """Rank 0 goes on showing the others' news until they have closed too. It sleeps between looks."""
        if self._comm.rank:
            self._sent.append(self._comm.isend((None, self._comm.rank), 0))
            while not MPI.Request.Testall(self._sent):
                time.sleep(0.02)
            return
        while self._working:
            time.sleep(0.02)
            self._refresh()
        self._refresh(is_last=True)

    def _refresh(self, is_last: bool = False) -> None:
        while self._comm.iprobe():
            job, news = self._comm.recv()
            if job is None:
                self._working.remove(news)
            else:
                self._news[job] = news
        seconds = time.perf_counter() - self._began
        is_due = is_last or seconds - self._shown_at > max(FIRST_PAUSE, LATER_PAUSE * seconds)
        if is_due and self._news != self._shown:
            _print_row(f"{seconds:.0f}", list(self._news.values()))
            self._shown, self._shown_at = dict(self._news), seconds


class Groups:
    """As many groups as there are `jobs`, or `most`, or ranks. Each takes its jobs in turn."""

    def __init__(self, world: MPI.Comm, jobs: list[str], most: int) -> None:
        self._world, self._jobs = world, jobs
        count = min(len(jobs), most, world.size)
        self._group_of_rank = [rank * count // world.size for rank in range(world.size)]
        self._group_of_job = {job: index * count // len(jobs) for index, job in enumerate(jobs)}

    def ranks(self, job: str) -> list[int]:
        return [rank for rank, group in enumerate(self._group_of_rank) if group == self._group_of_job[job]]

    def run(self, work: Callable[[str, MPI.Comm, Board], Any]) -> dict[str, Any]:
        """Each job's result, on every rank. An error in any group is raised on all, once the others have ended.

        After SIGINT or SIGTERM no job is begun, and those that were not are left out.
        """
        world, results = self._world, {}
        with (
            stop_requests(world) as signalled,
            self._split() as (group, board),
            together(world),
            contextlib.closing(board),
        ):
            for job in self._jobs:
                if world.rank in self.ranks(job) and not group.allreduce(signalled(), MPI.LOR):
                    results[job] = work(job, group, board)
        merged = {job: result for part in world.allgather(results) for job, result in part.items()}
        return {job: merged[job] for job in self._jobs if job in merged}

    @contextlib.contextmanager
    def _split(self) -> Iterator[tuple[MPI.Comm, Board]]:
        group, for_news = self._world.Split(self._group_of_rank[self._world.rank]), self._world.Dup()
        try:
            yield group, Board(for_news, self._jobs)
        finally:
            group.Free()
            for_news.Free()


def is_crowded(world: MPI.Comm) -> bool:
    """Whether some machine has more ranks than cores."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    machine = world.Split_type(MPI.COMM_TYPE_SHARED)
    is_short = machine.size > len(set().union(*machine.allgather(set(cores))))
    machine.Free()
    return bool(world.allreduce(is_short, MPI.LOR))


def _print_row(first: str, cells: list[str]) -> None:
    print(f"{first:>7}  " + "".join(f"{cell:{COLUMN}} " for cell in cells).rstrip(), flush=True)
