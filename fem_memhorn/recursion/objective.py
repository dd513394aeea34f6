"""The dual in all the multipliers: their update, and the figures that judge an iterate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fem_memhorn.recursion.crowd import Totals
from fem_memhorn.recursion.ends import Ends, NodalCondition
from fem_memhorn.recursion.iteration import Iterate
from fem_memhorn.runtime.arrays import Floats

NO_CROWD = Totals(0.0, 0.0, 0.0)
VARIATION = 0.4  # the total variation that a change of log ρ by one standard deviation makes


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
    """Where the conditions are several, amounts of cost are summed, and distances are those of the worst."""

    multiplier: Floats
    update: Floats  # the plain step of the multiplier
    log_ratio: Floats  # log(ρ1 / ρ(t1)), with the floor
    weights: Floats  # of the norm
    residual: float
    imbalance: float  # the residual as a total variation
    dual: float
    cost: float
    error: float  # beside a hard density, a soft one counts by its imbalance
    divergence: float
    shortfall: float  # to first order, the further cost of meeting the targets exactly
    correction: float  # likewise, if the recursion ran to its end and met the hard ones
    doubt: float  # twice the error of that
    negative: float
    errors: list[float] = field(default_factory=list)  # of each condition
    damping: Floats | float = 1.0  # of each entry of the update
    crowd: Totals = NO_CROWD


class _Term:
    """One condition's part in the dual."""

    def __init__(self, condition: NodalCondition, lam: float, penalty: float) -> None:
        self._condition, self._lam, self._penalty = condition, lam, condition.penalty or penalty
        tilted = condition.tilted if math.isclose(self._penalty, condition.tilt_penalty) else None
        self._wanted = condition.floor + (condition.target if tilted is None else tilted)

    def sharpen(self, update: Floats, weights: Floats) -> Floats:
        return update if self._condition.sharpen is None else self._condition.sharpen(update, weights)

    def resolved(self, values: Floats, weights: Floats) -> Floats:
        return values if self._condition.resolved is None else self._condition.resolved(values, weights)

    def update(self, log_ratio: Floats, multiplier: Floats) -> Floats:
        return self._lam * (log_ratio - multiplier / self._penalty) / (1 + self._lam / self._penalty)

    def judge(self, multiplier: Floats, reached: Floats) -> Figures:
        """Its `dual` and `cost` leave out the start's term."""
        condition, is_soft = self._condition, self._condition.penalty is not None
        have = np.maximum(reached, 0) + condition.floor
        log_ratio = np.log(self._wanted / have)
        wanted = self._wanted * np.exp((multiplier.min() - multiplier) / self._penalty)
        wanted *= have.sum() / wanted.sum()  # where the update would put the mass
        weights = _logarithmic_mean(wanted, have)
        weights /= weights.sum()
        update = self.update(log_ratio, multiplier)
        update -= update @ weights  # a constant in S changes nothing
        whole, outside = multiplier + condition.base, 1 - condition.target.sum()
        shortfall, unsettled = float(whole @ (condition.target - reached)), float(whole @ (wanted - have))
        return Figures(
            multiplier=multiplier,
            update=update,
            log_ratio=log_ratio,
            weights=weights,
            residual=float(math.sqrt(update**2 @ weights) * (1 / self._lam + 1 / self._penalty)),
            imbalance=float(abs(wanted - have).sum() / 2),
            dual=self._reward(multiplier) - float(multiplier @ condition.floor),
            cost=float(whole @ reached),
            error=min(float(abs(reached - condition.target).sum() + outside) / 2, 1.0),
            divergence=float(-log_ratio @ have),
            shortfall=shortfall,
            correction=unsettled if is_soft else shortfall,
            doubt=abs(unsettled if is_soft else float(multiplier @ (self._wanted - wanted))),
            negative=float(-np.minimum(reached, 0).sum()),
        )

    def _reward(self, multiplier: Floats) -> float:
        if math.isinf(self._penalty):
            return float(multiplier @ self._wanted)
        low, total = multiplier.min(), self._wanted.sum()
        tilt = self._wanted @ np.exp((low - multiplier) / self._penalty) / total
        return float(total * (low - self._penalty * math.log(tilt)))


class Objective:
    """The concave function that the recursion climbs. For one target and γ = ∞ it is ∫ S1 ρ1 − ∫ S(t0) ρ0.

    `penalty` is the γ that stands in for a hard density's.
    """

    def __init__(self, ends: Ends, lam: float, penalty: float) -> None:
        self.lam, self._ends = lam, ends
        self._terms = [_Term(condition, lam, penalty) for condition in ends.conditions]
        self._is_hard = [part.has_density and part.penalty is None for part in ends.conditions]
        self.densities = max(sum(part.has_density for part in ends.conditions), 1)

    def sharpen(self, update: Floats, weights: Floats) -> Floats:
        """The step that the grid's own model of the dual makes of a plain one."""
        own = [term.sharpen(*parts) for term, *parts in self._each(update, weights)]
        return np.concatenate([*own, self._ends.of_crowd(update)])

    def resolved(self, values: Floats, weights: Floats) -> Floats:
        """Without the waves that the grid cannot steer by."""
        own = [term.resolved(*parts) for term, *parts in self._each(values, weights)]
        return np.concatenate([*own, self._ends.of_crowd(values)])

    def update(self, log_ratio: Floats, multiplier: Floats) -> Floats:
        """The step to γ/(γ+λ) · (S1 + λ log(ρ1/ρ(t1))); for γ = ∞ this is φ1 ← ρ1/φ̂1."""
        own = [term.update(*parts) for term, *parts in self._each(log_ratio, multiplier)]
        return np.concatenate([*own, self._ends.of_crowd(log_ratio) - self._ends.of_crowd(multiplier)], axis=-1)

    def centred(self, moves: Floats, weights: Floats) -> Floats:
        """Without each multiplier's constant, which changes nothing."""
        parts = [move - (move @ own)[..., None] for _, move, own in self._each(moves, weights)]
        return np.concatenate([*parts, self._ends.of_crowd(moves)], axis=-1)

    def distance(self, a: Floats, b: Floats) -> float:
        """Hilbert's, between two multipliers."""
        return max(hilbert_distance(*parts) for _, *parts in self._each(a / self.lam, b / self.lam))

    def judge(self, iterate: Iterate) -> Figures:
        own = [term.judge(*parts) for term, *parts in self._each(iterate.multiplier, iterate.measured)]
        start, has_hard = float(iterate.start @ self._ends.initial), any(self._is_hard)
        counted = [part for part, is_hard in zip(own, self._is_hard, strict=True) if is_hard or not has_hard]
        others = [part.imbalance for part, is_hard in zip(own, self._is_hard, strict=True) if has_hard and not is_hard]
        found = Figures(
            multiplier=iterate.multiplier,
            update=np.concatenate([part.update for part in own]),
            log_ratio=np.concatenate([part.log_ratio for part in own]),
            weights=np.concatenate([part.weights for part in own]),
            residual=math.hypot(*(part.residual for part in own)),
            imbalance=max(part.imbalance for part in own),
            dual=sum(part.dual for part in own) - start,
            cost=sum(part.cost for part in own) - start,
            error=max([part.error for part in counted] + others),
            divergence=sum(part.divergence for part in counted),
            shortfall=sum(part.shortfall for part in own),
            correction=sum(part.correction for part in own),
            doubt=sum(part.doubt for part in own),
            negative=max(part.negative for part in own),
            errors=[part.error for part in own],
        )
        return found if self._ends.crowd is None else self._with_crowd(found, iterate)

    def _with_crowd(self, found: Figures, iterate: Iterate) -> Figures:
        """The field's step takes the place of a log ratio."""
        ends, is_soft = self._ends, not any(self._is_hard) and any(part.penalty for part in self._ends.conditions)
        assert ends.crowd is not None
        response = ends.crowd.unpacked(ends.of_crowd(iterate.measured))
        update, damping, weights, residual, gap = ends.crowd.step(ends.of_crowd(iterate.multiplier), response, self.lam)
        return replace(
            found,
            update=np.r_[found.update, update],
            log_ratio=np.r_[found.log_ratio, response.wanted.ravel()],
            weights=np.r_[found.weights, weights],
            damping=np.r_[np.ones(len(found.update)), damping],
            residual=math.hypot(found.residual, residual),
            imbalance=max(found.imbalance, VARIATION * residual),
            error=found.error if is_soft else max(found.error, min(VARIATION * residual, 1)),
            dual=found.dual + response.totals.cost - gap,
            cost=found.cost + response.totals.cost,
            crowd=response.totals,
        )

    def _each(self, a: Floats, b: Floats) -> Iterator[tuple[_Term, Floats, Floats]]:
        return zip(self._terms, self._ends.split(a), self._ends.split(b), strict=True)
