"""The figures that judge an iterate, for one block or for all."""

from dataclasses import dataclass, field

from fem_memhorn.runtime.arrays import Floats


@dataclass
class Figures:
    """Over several blocks, vectors are joined, amounts of cost are summed, and distances are those of the worst."""

    multiplier: Floats
    update: Floats  # the plain step of the multiplier
    response: Floats  # what `Block.update` makes that step of; unlike the step, it does not depend on the penalty
    weights: Floats  # of the norm
    residual: float  # the step's length, in units of λ
    imbalance: float  # the residual as a total variation
    dual: float
    cost: float
    error: float  # beside a hard block, the others count by their imbalance
    divergence: float = 0.0
    shortfall: float = 0.0  # to first order, the further cost of meeting the targets exactly
    correction: float = 0.0  # likewise, if the recursion ran to its end and met the hard ones
    doubt: float = 0.0  # twice the error of that
    negative: float = 0.0  # mass
    errors: list[float] = field(default_factory=list)  # of each condition
    damping: Floats | float = 1.0  # by which each entry of the update has been shortened
    approximation: float = 0.0  # the error in the cost from a block's own arithmetic
    field_spread: float = 0.0  # a field's standard deviation as a cost, which is the scale of its part in any error
