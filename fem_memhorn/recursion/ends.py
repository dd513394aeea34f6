"""The start, and the conditions at the waypoints and at the end, on one grid.

Each condition has a multiplier ψ, on the nodes of its density's states. Going back in time, S rises there by

    ψ + base − cost

from zero after t1. A density on all the states has the grid's own nodes. No density at all has a single node.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.runtime.arrays import Floats


@dataclass(frozen=True)
class Reweighted:
    """ρ1 exp(−base/γ). Sought in place of ρ1, it puts the penalty γ back on the base."""

    target: Floats
    penalty: float  # under any other, ρ1 itself is sought


@dataclass
class NodalCondition:
    """Densities are masses at nodes."""

    target: Floats
    floor: Floats  # the uniform part added to the target and to the density that is reached
    penalty: float | None = None  # of a soft density
    marginal: csr_array | None = None  # from masses on the grid to masses on the target's nodes
    fixed: Floats | float = 0.0  # the rest of the rise, less that of whatever the scheme subtracts from S
    base: Floats | float = 0.0  # a known part of the target's multiplier, on which no penalty acts
    reweighted: Reweighted | None = None
    sharpen: Callable[[Floats, Floats], Floats] | None = None  # a better step from the plain one and its weights
    resolved: Callable[[Floats, Floats], Floats] | None = None  # likewise, the part of it that the nodes can steer by
    rounding: float = 0.0  # the entropy that the nodes add to the target, by rounding its jumps

    @property
    def has_density(self) -> bool:
        return len(self.target) > 1

    def rise(self, multiplier: Floats) -> Floats:
        """On the grid's nodes."""
        whole = multiplier + self.base
        if self.marginal is not None:
            whole = self.marginal.T @ whole
        return self.fixed + whole

    def observe(self, masses: Floats) -> Floats:
        return masses if self.marginal is None else self.marginal @ masses


@dataclass
class Ends:
    """The conditions are in the order of time. Their multipliers come first in the dual, in that order."""

    initial: Floats
    conditions: list[NodalCondition]
    start_offset: Floats | float = 0.0  # what the scheme subtracts from S at t0

    @cached_property
    def base(self) -> Floats:
        return np.concatenate([np.broadcast_to(part.base, len(part.target)) for part in self.conditions])

    @property
    def rounding(self) -> float:
        return sum(part.rounding for part in self.conditions if part.penalty is None)

    def split(self, multiplier: Floats) -> list[Floats]:
        """The conditions' parts."""
        stops = np.cumsum([len(part.target) for part in self.conditions])
        return np.split(multiplier, stops)[:-1]

    def whole(self, multiplier: Floats) -> Floats:
        """The conditions' parts, with their bases."""
        return multiplier[: len(self.base)] + self.base
