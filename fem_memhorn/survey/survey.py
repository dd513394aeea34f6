"""What every scheme learns from its look at the problem."""

from dataclasses import dataclass
from typing import Any

from fem_memhorn.recursion.discretisation import Traits
from fem_memhorn.survey.instants import Instants
from fem_memhorn.survey.jumps import Jumps
from fem_memhorn.survey.quadrature import Quadrature

ROOT_ONLY = ("initial", "targets", "sketch")


@dataclass(eq=False)
class Survey:
    """The densities are on rank 0 alone. Lists have an entry for each condition, with states in the problem's order."""

    initial: Quadrature
    targets: list[Quadrature | None]
    observed: list[list[int]]
    instants: Instants
    jumps: Jumps  # of the coefficients
    traits: Traits

    @property
    def has_jumps(self) -> bool:
        return bool(self.jumps) or any(end.has_jumps for end in [self.initial, *self.targets] if end)

    @property
    def is_targeted(self) -> bool:
        return any(self.observed)

    def __getstate__(self) -> dict[str, Any]:
        """For the other ranks. What holds the user's functions need not pickle."""
        return {name: part for name, part in vars(self).items() if name not in ROOT_ONLY}
