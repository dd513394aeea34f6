"""The conditions at both ends of the horizon, on one grid.

The recursion's unknown is the multiplier ψ, which lives on the nodes of the target's states:

    S(t1) = ψ + base − terminal cost

A target on all the states has the grid's own nodes. No target at all has a single node.
"""

from collections.abc import Callable
from dataclasses import dataclass

from scipy.sparse import csr_array

from fem_memhorn.runtime.arrays import Floats


@dataclass
class Ends:
    """Densities are masses at nodes."""

    initial: Floats
    target: Floats
    floor: Floats  # the uniform part added to ρ1 and to ρ(t1)
    marginal: csr_array | None = None  # from masses on the grid to masses on the target's nodes
    fixed: Floats | float = 0.0  # the rest of S(t1), less whatever the scheme subtracts from S
    start_offset: Floats | float = 0.0  # what it subtracts at t0
    base: Floats | float = 0.0  # a known part of the target's multiplier, on which no penalty acts
    tilted: Floats | None = None  # ρ1 exp(−base/γ), which puts the penalty back on the base
    tilt_penalty: float = 0.0  # that γ; under any other ρ1 itself is sought
    sharpen: Callable[[Floats, Floats], Floats] | None = None  # a better step from the plain one and its weights
    rounding: float = 0.0  # the entropy that the nodes add to the target, by rounding its jumps

    def value(self, multiplier: Floats) -> Floats:
        """What the backward sweep starts from."""
        whole = multiplier + self.base
        return self.fixed + (whole if self.marginal is None else self.marginal.T @ whole)

    def observe(self, masses: Floats) -> Floats:
        return masses if self.marginal is None else self.marginal @ masses
