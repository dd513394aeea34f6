"""The terminal condition: the update of S(t1), and the figures that judge an iterate."""

import math
from dataclasses import dataclass

import numpy as np

from fem_memhorn.recursion.ends import Ends
from fem_memhorn.recursion.iteration import Iterate
from fem_memhorn.runtime.arrays import Floats


def hilbert_distance(log_a: Floats, log_b: Floats) -> float:
    """Hilbert's projective metric, log sup(a/b) − log inf(a/b), from the logarithms."""
    return float(np.ptp(log_a - log_b))


def _logarithmic_mean(a: Floats, b: Floats) -> Floats:
    """As a weight it sees mass that is missing, without letting far tails rule the norm."""
    log_ratio = np.log(np.maximum(a / b, 1e-30))
    log_ratio[log_ratio == 0] = 1e-30
    return b * np.expm1(log_ratio) / log_ratio


@dataclass
class Figures:
    update: Floats  # the plain step of S(t1)
    log_ratio: Floats  # log(ρ1 / ρ(t1)), with the floor
    weights: Floats  # of the norm
    residual: float
    imbalance: float  # the residual as a total variation
    dual: float
    cost: float
    error: float
    divergence: float
    shortfall: float  # to first order, the further cost of meeting the target exactly
    unsettled: float  # likewise, of removing the imbalance
    withheld: float  # the part of the shortfall that is due to the finite penalty
    negative: float


class Objective:
    def __init__(self, ends: Ends, lam: float, penalty: float) -> None:
        self.initial, self.target, self.floor = ends.initial, ends.target, ends.floor
        self.lam, self.penalty = lam, penalty
        self._base, self._sharpen = ends.base, ends.sharpen
        is_tilted = ends.tilted is not None and math.isclose(penalty, ends.tilt_penalty)
        self._wanted = ends.floor + (ends.tilted if ends.tilted is not None and is_tilted else ends.target)

    def sharpen(self, update: Floats, weights: Floats) -> Floats:
        """The step that the grid's own model of the dual makes of a plain one."""
        return update if self._sharpen is None else self._sharpen(update, weights)

    def update(self, log_ratio: Floats, multiplier: Floats) -> Floats:
        """The step to γ/(γ+λ) · (S1 + λ log(ρ1/ρ(t1))); for γ = ∞ this is φ1 ← ρ1/φ̂1."""
        return self.lam * (log_ratio - multiplier / self.penalty) / (1 + self.lam / self.penalty)

    def dual(self, iterate: Iterate) -> float:
        """The concave function that the recursion climbs; for γ = ∞ it is ∫ S1 ρ1 − ∫ S(t0) ρ0."""
        multiplier, wanted = iterate.multiplier, self._wanted
        if math.isinf(self.penalty):
            reward = float(multiplier @ wanted)
        else:
            low, total = multiplier.min(), wanted.sum()
            tilt = wanted @ np.exp((low - multiplier) / self.penalty) / total
            reward = total * (low - self.penalty * math.log(tilt))
        return float(reward - multiplier @ self.floor - iterate.start @ self.initial)

    def judge(self, iterate: Iterate) -> Figures:
        multiplier, reached = iterate.multiplier, iterate.reached
        have = np.maximum(reached, 0) + self.floor
        log_ratio = np.log(self._wanted / have)
        wanted = self._wanted * np.exp((multiplier.min() - multiplier) / self.penalty)
        wanted *= have.sum() / wanted.sum()  # where the update would put the mass
        weights = _logarithmic_mean(wanted, have)
        weights /= weights.sum()
        update = self.update(log_ratio, multiplier)
        update -= update @ weights  # a constant in S changes nothing
        whole = multiplier + self._base
        return Figures(
            update=update,
            log_ratio=log_ratio,
            weights=weights,
            residual=float(math.sqrt(update**2 @ weights) * (1 / self.lam + 1 / self.penalty)),
            imbalance=float(abs(wanted - have).sum() / 2),
            dual=self.dual(iterate),
            cost=float(whole @ reached - iterate.start @ self.initial),
            error=min(
                float(abs(reached - self.target).sum() + 1 - self.target.sum()) / 2, 1.0
            ),  # some may be off the grid
            divergence=float(-log_ratio @ have),
            shortfall=float(whole @ (self.target - reached)),
            unsettled=float(whole @ (wanted - have)),
            withheld=float(multiplier @ (self._wanted - wanted)),
            negative=float(-np.minimum(reached, 0).sum()),
        )
