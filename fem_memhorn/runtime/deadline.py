"""The one deadline of a solve, which every long stage watches."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from fem_memhorn.errors import MemhornError


class Stopped(MemhornError):
    """A stage was left unfinished, because time ran out or a signal came."""


@dataclass(frozen=True)
class Deadline:
    end: float = math.inf  # by `time.perf_counter`
    is_signalled: Callable[[], bool] = lambda: False
    extension: Callable[[], float] = lambda: 0.0  # seconds that do not count

    def seconds_left(self) -> float:
        return self.end + self.extension() - time.perf_counter()


class Stopwatch:
    """Sums the time spent inside it, which may be entered again from within."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._entries: list[float] = []

    def __enter__(self) -> None:
        self._entries.append(time.perf_counter())

    def __exit__(self, *_error: object) -> None:
        entered = self._entries.pop()
        if not self._entries:
            self.seconds += time.perf_counter() - entered


compiling = Stopwatch()  # a first run on a machine spends long on this, and should still get a result


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


@contextlib.contextmanager
def watching(deadline: Deadline) -> Iterator[None]:
    token = _current.set(deadline)
    try:
        yield
    finally:
        _current.reset(token)


def check_deadline(seconds_needed: float = 0.0) -> None:
    """Raise `Stopped` if the solve must end, or would have to within those seconds.

    It is not collective, so call it inside `together` or `on_root`.
    """
    deadline = _current.get()
    if deadline is None:
        return
    if deadline.is_signalled():
        raise Stopped("the solve was interrupted")
    if deadline.seconds_left() < seconds_needed:
        raise Stopped(
            "solver.max_seconds would run out" if deadline.seconds_left() > 0 else "solver.max_seconds ran out"
        )


def seconds_left() -> float:
    """Until `check_deadline` raises for want of time: never negative, and infinite with no limit. Not collective."""
    deadline = _current.get()
    if deadline is None:
        return math.inf
    return max(deadline.seconds_left(), 0.0)
