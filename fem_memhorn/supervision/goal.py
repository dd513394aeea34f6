"""What the user asks of a solve, in the terms that the rules use."""

import math
from dataclasses import dataclass

from fem_memhorn.model.settings import Settings
from fem_memhorn.recursion.discretisation import Size, Traits
from fem_memhorn.supervision import thresholds as limit


@dataclass(frozen=True)
class Goal:
    settings: Settings
    traits: Traits
    lam: float
    soft_penalty: float | None  # None for a hard target
    limited: bool = False  # the inputs have limits

    @property
    def hard(self) -> bool:
        return self.soft_penalty is None

    def first_penalty(self) -> float:
        if self.soft_penalty is not None:
            return self.soft_penalty
        if self.settings.plain:
            return math.inf
        factor = limit.DIRECT_PENALTY / self.settings.tolerance if self.traits.fully_actuated else limit.FIRST_PENALTY
        return factor * (self.traits.safe_lambda + self.traits.travel_cost)

    def cost_tolerance(self, size: Size) -> float:
        is_easy = self.traits.smooth and size.states <= 2
        return self.settings.cost_tolerance or (limit.SMOOTH_COST_TOLERANCE if is_easy else limit.COST_TOLERANCE)

    def cost_scale(self, cost: float) -> float:
        """What errors in the cost are relative to."""
        return max(abs(cost), limit.NEGLIGIBLE_COST * self.lam)
