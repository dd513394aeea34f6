"""The dual at one penalty: each block's own arithmetic, and how their figures combine."""

import math
from collections.abc import Iterator

import numpy as np

from fem_memhorn.recursion.block import Block, Demand
from fem_memhorn.recursion.dual import Dual
from fem_memhorn.recursion.figures import Figures
from fem_memhorn.recursion.iteration import Iterate
from fem_memhorn.runtime.arrays import Floats


def hilbert_distance(log_a: Floats, log_b: Floats) -> float:
    """Hilbert's projective metric, log sup(a/b) − log inf(a/b), from the logarithms."""
    return float(np.ptp(log_a - log_b))


class Objective:
    """The concave function that the recursion climbs. For one target and γ = ∞ it is ∫ S1 ρ1 − ∫ S(t0) ρ0.

    `penalty` is the γ that stands in for a hard demand. `Block` says what each method does.
    """

    def __init__(self, dual: Dual, penalty: float) -> None:
        self._dual = dual
        self._penalty = penalty
        self.lam = dual.lam
        self.demands = max(sum(block.demand > Demand.NOTHING for block in dual.blocks), 1)

    def update(self, response: Floats, multiplier: Floats) -> Floats:
        parts = [block.update(a, b, self._penalty) for block, a, b in self._each(response, multiplier)]
        return np.concatenate(parts, axis=-1)

    def centred(self, moves: Floats, weights: Floats) -> Floats:
        return np.concatenate([block.centred(*own) for block, *own in self._each(moves, weights)], axis=-1)

    def projected(self, multiplier: Floats) -> Floats:
        return np.concatenate([block.projected(own) for block, own in self._dual.parts(multiplier)])

    def sharpened(self, update: Floats, weights: Floats) -> Floats:
        return np.concatenate([block.sharpened(*own) for block, *own in self._each(update, weights)])

    def resolved(self, values: Floats, weights: Floats) -> Floats:
        return np.concatenate([block.resolved(*own) for block, *own in self._each(values, weights)])

    def hilbert_distance(self, change: Floats) -> float:
        return max(block.hilbert_distance(own) for block, own in self._dual.parts(change))

    def judge(self, iterate: Iterate) -> Figures:
        dual = self._dual
        given = zip(dual.blocks, dual.split(iterate.multiplier), dual.split_measured(iterate.measured), strict=True)
        parts = [block.judge(multiplier, measured, self._penalty) for block, multiplier, measured in given]
        error, divergence = self._miss(parts)
        start = float(iterate.start @ dual.initial)
        return Figures(
            multiplier=iterate.multiplier,
            update=np.concatenate([part.update for part in parts]),
            response=np.concatenate([part.response for part in parts]),
            weights=np.concatenate([part.weights for part in parts]),
            residual=math.hypot(*(part.residual for part in parts)),
            imbalance=max(part.imbalance for part in parts),
            dual=sum(part.dual for part in parts) - start,
            cost=sum(part.cost for part in parts) - start,
            error=error,
            divergence=divergence,
            shortfall=sum(part.shortfall for part in parts),
            correction=sum(part.correction for part in parts),
            doubt=sum(part.doubt for part in parts),
            negative=max(part.negative for part in parts),
            errors=[own for part in parts for own in part.errors],
            damping=np.concatenate([np.broadcast_to(part.damping, part.update.shape) for part in parts]),
            approximation=sum(part.approximation for part in parts),
            field_spread=sum(part.field_spread for part in parts),
        )

    def _miss(self, parts: list[Figures]) -> tuple[float, float]:
        """The error and the divergence of the strictest blocks.

        A hard demand is judged by the error alone, so beside one the error also tells whether the others have settled.
        """
        strictest = max(block.demand for block in self._dual.blocks)
        error = 0.0
        divergence = 0.0
        for block, part in zip(self._dual.blocks, parts, strict=True):
            if block.demand == strictest:
                error = max(error, part.error)
                divergence += part.divergence
            elif strictest == Demand.HARD:
                error = max(error, min(part.imbalance, 1.0))
        return error, divergence

    def _each(self, a: Floats, b: Floats) -> Iterator[tuple[Block, Floats, Floats]]:
        return zip(self._dual.blocks, self._dual.split(a), self._dual.split(b), strict=True)
