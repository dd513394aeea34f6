"""The start, and the conditions at the waypoints and at the end, on one grid.

The recursion's unknown is the multiplier ψ. It has a part for each condition, on the nodes of its density's states.
Going back in time, S rises at each condition by

    ψ + base − cost

from zero after t1. A density on all the states has the grid's own nodes. No density at all has a single node.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_memhorn.recursion.crowd import NodalCrowd
from fem_memhorn.runtime.arrays import Floats


@dataclass
class NodalCondition:
    """Densities are masses at nodes."""

    target: Floats
    floor: Floats  # the uniform part added to the target and to the density that is reached
    penalty: float | None = None  # of a soft density
    marginal: csr_array | None = None  # from masses on the grid to masses on the target's nodes
    fixed: Floats | float = 0.0  # the rest of the rise, less that of whatever the scheme subtracts from S
    base: Floats | float = 0.0  # a known part of the target's multiplier, on which no penalty acts
    tilted: Floats | None = None  # ρ1 exp(−base/γ), which puts the penalty back on the base
    tilt_penalty: float = 0.0  # that γ; under any other ρ1 itself is sought
    sharpen: Callable[[Floats, Floats], Floats] | None = None  # a better step from the plain one and its weights
    resolved: Callable[[Floats, Floats], Floats] | None = None  # likewise, the part of it that the nodes can steer by
    rounding: float = 0.0  # the entropy that the nodes add to the target, by rounding its jumps

    @property
    def has_density(self) -> bool:
        return len(self.target) > 1

    def rise(self, multiplier: Floats) -> Floats:
        whole = multiplier + self.base
        return self.fixed + (whole if self.marginal is None else self.marginal.T @ whole)

    def observe(self, masses: Floats) -> Floats:
        return masses if self.marginal is None else self.marginal @ masses


@dataclass
class Ends:
    """Vectors on the targets' nodes have one part for each condition, in the order of time, and then a crowd's."""

    initial: Floats
    conditions: list[NodalCondition]
    start_offset: Floats | float = 0.0  # what the scheme subtracts from S at t0
    crowd: NodalCrowd | None = None

    @cached_property
    def target(self) -> Floats:
        return np.concatenate([part.target for part in self.conditions])

    @cached_property
    def base(self) -> Floats:
        return np.concatenate([np.broadcast_to(part.base, len(part.target)) for part in self.conditions])

    @property
    def rounding(self) -> float:
        return sum(part.rounding for part in self.conditions if part.penalty is None)

    def split(self, vectors: Floats) -> list[Floats]:
        """The conditions' parts, along the last axis."""
        return np.split(vectors, np.cumsum([len(part.target) for part in self.conditions]), axis=-1)[:-1]

    def of_crowd(self, vectors: Floats) -> Floats:
        return vectors[..., len(self.target) :]

    def whole(self, multiplier: Floats) -> Floats:
        """With the bases, and without a crowd's field."""
        return multiplier[: len(self.target)] + self.base

    def fitted(self, multiplier: Floats) -> Floats:
        """With a crowd's field on this grid's times."""
        if self.crowd is None or len(self.of_crowd(multiplier)) == self.crowd.size:
            return multiplier
        return np.concatenate([multiplier[: len(self.target)], self.crowd.fitted(self.of_crowd(multiplier))])

    def rises(self, multiplier: Floats) -> list[Floats]:
        """What the backward sweep adds at each condition."""
        return [part.rise(own) for part, own in zip(self.conditions, self.split(multiplier), strict=True)]

    def observe(self, masses: list[Floats]) -> Floats:
        """From the grid's masses at each condition."""
        return np.concatenate([part.observe(own) for part, own in zip(self.conditions, masses, strict=True)])
