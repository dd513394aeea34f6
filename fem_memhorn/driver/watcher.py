"""The clock, the display and the checkpoints of a running solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from fem_memhorn.checkpoints.journal import Journal
from fem_memhorn.driver.clock import Clock
from fem_memhorn.output.progress import Progress
from fem_memhorn.recursion.discretisation import Discretisation
from fem_memhorn.recursion.iteration import Epoch
from fem_memhorn.runtime.deadline import Deadline
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.supervision.state import State
from fem_memhorn.supervision.terms import Action

type Listener = Callable[[dict[str, Any]], None]


@dataclass
class Watcher:
    """The supervisor's `Surroundings`."""

    comm: MPI.Comm
    display: Progress
    journal: Journal
    clock: Clock
    earlier_seconds: float  # of the runs that this one resumes
    listener: Listener | None

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + self.clock.seconds

    def is_signalled(self) -> bool:
        return bool(self.comm.allreduce(self.clock.is_signalled(), MPI.LOR))

    def is_late(self) -> bool:
        return bool(self.comm.allreduce(self.clock.is_late(), MPI.LOR))

    def deadline(self, has_result: bool) -> Deadline:
        if has_result:
            return self.clock.for_better_result()
        self.clock.agree(self.comm)
        return self.clock.for_first_result()

    def on_root[T](self, work: Callable[[], T]) -> T:
        return on_root(self.comm, work)

    def on_grid(self, level: Discretisation) -> None:
        size = level.size
        kind = "pilot" if size.pilot else "grid"
        ranks = f"{size.ranks} of {self.comm.size} ranks"
        self.display.say(f"{kind}: {size.unknowns:,} unknowns, {size.steps} steps, {ranks}")

    def before_epoch(self, state: State, level: Discretisation) -> None:
        if self.journal.is_due():
            self.checkpoint(state, level)

    def checkpoint(self, state: State, level: Discretisation | None) -> None:
        self.journal.save(state, level)

    def after_epoch(self, record: Epoch) -> None:
        self.display.epoch(record)
        listener = self.listener
        if listener is not None:
            on_root(self.comm, lambda: listener(dict(record)))

    def on_decision(self, action: Action, reason: str) -> None:
        if action is not Action.RAISE_PENALTY:  # the epoch lines show the penalty
            self.display.say(f"{reason}: {action}")
