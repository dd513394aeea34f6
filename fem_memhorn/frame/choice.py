"""Which problems a frame solves."""

from collections.abc import Callable

from fem_memhorn.frame.scheme import FrameScheme
from fem_memhorn.recursion.discretisation import Scheme
from fem_memhorn.stepping.choice import Job


def offer(job: Job, otherwise: Callable[[], Scheme]) -> Scheme:
    """All that the schemes before it leave."""
    return FrameScheme(job.comm, job.problem, job.settings)
