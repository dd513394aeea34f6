"""Work on millions of particles, in parts that are brief enough for a solve to stop between them."""

from collections.abc import Iterator

from fem_memhorn.runtime.deadline import check_deadline

BATCH = 50_000  # particles: one step of these takes well under a second


def batches(count: int) -> Iterator[slice]:
    """Of the numbers up to `count`. Raises `Stopped` if the solve must end."""
    for first in range(0, count, BATCH):
        check_deadline()
        yield slice(first, min(first + BATCH, count))
