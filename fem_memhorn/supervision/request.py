"""What the user asks of a solve. It does not change while the solve runs."""

import math
from dataclasses import dataclass

from fem_memhorn.model import Settings
from fem_memhorn.recursion.discretisation import FIRST_PENALTY, Size, Traits

DIRECT_PENALTY = 20  # over the tolerance: with an input for every direction, no need to near the target in stages
NEGLIGIBLE_COST = 0.05  # of λ; errors are relative to at least this
COST_TOLERANCE = 0.005
SMOOTH_COST_TOLERANCE = 0.002  # without jumps or a third state, each digit is far cheaper


@dataclass(frozen=True)
class Request:
    settings: Settings
    traits: Traits
    lam: float
    soft_penalty: float | None  # None if any density is hard
    limited: bool = False  # the inputs have limits
    partly_soft: bool = False  # some density has a penalty

    @property
    def hard(self) -> bool:
        return self.soft_penalty is None

    @property
    def negligible_cost(self) -> float:
        return NEGLIGIBLE_COST * self.lam

    def first_penalty(self) -> float:
        if self.soft_penalty is not None:
            return self.soft_penalty
        if self.settings.plain:
            return math.inf
        factor = DIRECT_PENALTY / self.settings.tolerance if self.traits.fully_actuated else FIRST_PENALTY
        return factor * (self.traits.safe_lambda + self.traits.travel_cost)

    def cost_tolerance(self, size: Size) -> float:
        is_easy = self.traits.smooth and size.states <= 2
        default = SMOOTH_COST_TOLERANCE if is_easy else COST_TOLERANCE
        return self.settings.cost_tolerance or default

    def allowed_error(self, size: Size, cost: float) -> float:
        return self.cost_tolerance(size) * self.cost_scale(cost)

    def cost_scale(self, cost: float) -> float:
        """What errors in the cost are relative to."""
        return max(abs(cost), self.negligible_cost)
