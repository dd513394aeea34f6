"""What every scheme learns from its look at the problem."""

from dataclasses import dataclass
from typing import Any

from fem_memhorn.recursion.discretisation import Traits
from fem_memhorn.survey.instants import Instants
from fem_memhorn.survey.jumps import Jumps
from fem_memhorn.survey.quadrature import Quadrature

ROOT_ONLY = ("initial", "target", "routing", "steering")


@dataclass(eq=False)
class Survey:
    """The end densities are on rank 0 alone. The target's states are in the order of the problem's."""

    initial: Quadrature
    target: Quadrature | None
    observed: list[int]  # those states
    instants: Instants
    jumps: Jumps  # of the coefficients
    traits: Traits

    @property
    def has_jumps(self) -> bool:
        return bool(self.jumps) or self.initial.has_jumps or bool(self.target and self.target.has_jumps)

    def __getstate__(self) -> dict[str, Any]:
        """For the other ranks. What holds the user's functions need not pickle."""
        return {name: part for name, part in vars(self).items() if name not in ROOT_ONLY}
