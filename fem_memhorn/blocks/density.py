"""The multiplier ψ of one condition: the rise of S that brings the mass to its density."""

import math

import numpy as np

from fem_memhorn.recursion.block import Block, Demand, Forcing, Swept, Transfer
from fem_memhorn.recursion.ends import NodalCondition
from fem_memhorn.recursion.figures import Figures
from fem_memhorn.runtime.arrays import Floats


class DensityBlock(Block):
    """It measures the masses on the target's nodes, and its response is log(ρ1 / ρ(t1)), with the floor in both.

    A condition with no density has one too, of a single node, which brings its cost into S.
    """

    def __init__(self, index: int, condition: NodalCondition, lam: float) -> None:
        self._index = index
        self._condition = condition
        self._lam = lam
        self.size = self.measured_size = len(condition.target)
        self.demand = Demand.NOTHING
        if condition.has_density:
            self.demand = Demand.HARD if condition.penalty is None else Demand.SOFT

    def force(self, multiplier: Floats, forcing: Forcing) -> None:
        forcing.rises[self._index] += self._condition.rise(multiplier)

    def measure(self, multiplier: Floats, swept: Swept) -> Floats:
        return self._condition.observe(swept.masses_at(self._index))

    def judge(self, multiplier: Floats, measured: Floats, penalty: float) -> Figures:
        condition = self._condition
        penalty = condition.penalty or penalty
        sought = self._sought(penalty)
        reached = np.maximum(measured, 0) + condition.floor
        log_ratio = np.log(sought / reached)

        # Where the update would put the mass: a finite penalty lets it stop short of what is sought.
        balanced = sought * np.exp((multiplier.min() - multiplier) / penalty)
        balanced *= reached.sum() / balanced.sum()
        weights = _logarithmic_mean(balanced, reached)
        weights /= weights.sum()
        update = self.centred(self.update(log_ratio, multiplier, penalty), weights)

        whole = multiplier + condition.base
        shortfall = float(whole @ (condition.target - measured))
        if self.demand == Demand.SOFT:
            correction = doubt = float(whole @ (balanced - reached))
        else:
            correction = shortfall
            doubt = float(multiplier @ (sought - balanced))
        beyond_the_grid = 1 - condition.target.sum()
        error = min(float(abs(measured - condition.target).sum() + beyond_the_grid) / 2, 1.0)
        return Figures(
            multiplier=multiplier,
            update=update,
            response=log_ratio,
            weights=weights,
            residual=math.sqrt(update**2 @ weights) * (1 / self._lam + 1 / penalty),
            imbalance=float(abs(balanced - reached).sum() / 2),
            dual=_penalised_reward(multiplier, sought, penalty) - float(multiplier @ condition.floor),
            cost=float(whole @ measured),
            error=error,
            divergence=float(-log_ratio @ reached),
            shortfall=shortfall,
            correction=correction,
            doubt=abs(doubt),
            negative=float(-np.minimum(measured, 0).sum()),
            errors=[error],
        )

    def update(self, response: Floats, multiplier: Floats, penalty: float) -> Floats:
        """The step to γ/(γ+λ) · (ψ + λ log(ρ1/ρ(t1))); for γ = ∞ this is φ1 ← ρ1/φ̂1."""
        penalty = self._condition.penalty or penalty
        return self._lam * (response - multiplier / penalty) / (1 + self._lam / penalty)

    def centred(self, moves: Floats, weights: Floats) -> Floats:
        """A constant in S changes nothing."""
        return moves - (moves @ weights)[..., None]

    def sharpened(self, update: Floats, weights: Floats) -> Floats:
        sharpen = self._condition.sharpen
        return update if sharpen is None else sharpen(update, weights)

    def resolved(self, values: Floats, weights: Floats) -> Floats:
        resolved = self._condition.resolved
        return values if resolved is None else resolved(values, weights)

    def hilbert_distance(self, change: Floats) -> float:
        return float(np.ptp(change)) / self._lam

    def reward(self, multiplier: Floats) -> float:
        return float((multiplier + self._condition.base) @ self._condition.target)

    def carried(self, rows: Floats, transfer: Transfer) -> Floats:
        return transfer.at_condition(self._index, rows) if self._condition.has_density else rows

    def _sought(self, penalty: float) -> Floats:
        condition = self._condition
        if condition.reweighted is not None and math.isclose(penalty, condition.reweighted.penalty):
            return condition.floor + condition.reweighted.target
        return condition.floor + condition.target


def _penalised_reward(multiplier: Floats, sought: Floats, penalty: float) -> float:
    """−γ log ∫ exp(−ψ/γ) ρ1, which tends to ∫ ψ ρ1 as γ grows."""
    if math.isinf(penalty):
        return float(multiplier @ sought)
    lowest = multiplier.min()
    total = sought.sum()
    mean = sought @ np.exp((lowest - multiplier) / penalty) / total
    return float(total * (lowest - penalty * math.log(mean)))


def _logarithmic_mean(a: Floats, b: Floats) -> Floats:
    """As a weight it sees mass that is missing, without letting far tails rule the norm."""
    log_ratio = np.log(np.maximum(a / b, 1e-30))
    log_ratio[log_ratio == 0] = 1e-30
    return b * np.expm1(log_ratio) / log_ratio
