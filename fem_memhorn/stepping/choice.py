"""What a scheme is told when it is offered a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from mpi4py import MPI

from fem_memhorn.model import Problem, Settings
from fem_memhorn.recursion.discretisation import Scheme


@dataclass(frozen=True)
class Job:
    comm: MPI.Comm
    problem: Problem
    settings: Settings
    say: Callable[[str], None]
    resumed: str | None  # the scheme of the checkpoint that the solve goes on from


# It gives its own scheme, or calls its second argument for the choice among the later ones. Collective.
type Offer = Callable[[Job, Callable[[], Scheme]], Scheme]


@runtime_checkable
class FollowsTheMass(Protocol):
    """A scheme that knows, before it solves, where the mass will go."""

    def keeps_from_walls(self, deviations: float, /) -> bool: ...
