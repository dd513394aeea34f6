"""Choosing the next S(t1): the paper's plain step, or Anderson's with safeguards."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_memhorn.recursion.iteration import Secants
from fem_memhorn.recursion.objective import Figures, Objective
from fem_memhorn.runtime.arrays import Floats

DEPTH = 24  # secants kept; small noise has about this many slow modes
MOST_NUMBERS, LEAST_DEPTH = 25_000_000, 4  # in all the moves; a crowd's field makes them long
LEAST_RADIUS, MOST_RADIUS = 0.3, 1e4  # of the extrapolation, in units of λ
SHARING = 0.5  # the power of the number of densities, by which each step is shortened; secants make up the rest
CLEANING = 0.7  # of the plain step, for taking unresolved waves out of the multiplier
FINE_RESIDUAL, RESOLVED_SHARE = 0.025, 0.7  # below either, steps keep those waves
WILD = 3  # a step that multiplies the residual by this has left the linear range, and is no secant
HARMLESS_NEGATIVE = 1e-4  # negative mass below the usual floor


class Plain:
    """Takes every step as it comes."""

    def accepts(self, new: Figures, best: Figures) -> bool:
        return True

    def learn(self, move: Floats, new: Figures, best: Figures, accepted: bool) -> None:
        """The plain recursion keeps no secants."""

    def step(self, objective: Objective, best: Figures, rejections: int) -> Floats:
        """Steps in several multipliers can add up, so each takes its share."""
        return best.update * 0.5**rejections / objective.densities


class Anderson(Plain):
    """Extrapolates from the secants, in the ρ-weighted norm and within a trust radius.

    The secants are those of the log ratio, so they stay true when the penalty changes.
    """

    def __init__(self, secants: Secants, objective: Objective) -> None:
        self._secants, self._objective = secants, objective

    def accepts(self, new: Figures, best: Figures) -> bool:
        # Negative mass makes the dual unbounded, so a gain that comes with it is false.
        allowed = max(2 * best.negative, 0.03 * min(best.residual, 3), HARMLESS_NEGATIVE)
        gains = new.dual >= best.dual or new.residual <= best.residual
        return bool(gains and new.negative <= allowed)

    def learn(self, move: Floats, new: Figures, best: Figures, accepted: bool) -> None:
        secants = self._secants
        if accepted:
            secants.radius = min(2 * secants.radius, MOST_RADIUS)
        else:
            tried = min(secants.radius, self._length(move, best.weights))
            secants.radius = max(tried / 3, LEAST_RADIUS)
        if new.residual < WILD * best.residual:
            depth = min(DEPTH, max(MOST_NUMBERS // len(move), LEAST_DEPTH))
            secants.moves = [*secants.moves[1 - depth :], move]
            secants.responses = [*secants.responses[1 - depth :], new.log_ratio - best.log_ratio]
        elif not accepted:
            secants.moves, secants.responses = [], []

    def step(self, objective: Objective, best: Figures, rejections: int) -> Floats:
        secants, weights = self._secants, best.weights
        if rejections > 1 or (rejections and not secants.moves):
            return super().step(objective, best, rejections - bool(secants.moves))
        extra, left, share = np.zeros(len(weights)), best.update, objective.densities**-SHARING
        if secants.moves:
            moves = np.array(secants.moves)
            changes = objective.centred(best.damping * objective.update(np.array(secants.responses), moves), weights)
            mix = _least_squares(changes, best.update, weights)
            extra, left = -mix @ moves, best.update - mix @ changes
        plain, cleaning = best.update, np.zeros(len(weights))
        if (resolved := self._resolved_update(best)) is not None:
            plain, left = resolved, objective.resolved(left, weights)
            cleaning = objective.resolved(best.multiplier, weights) - best.multiplier
            cleaning = self._within(cleaning, weights, CLEANING * share * self._length(plain, weights))
        extra = objective.centred(extra + (share * objective.sharpen(left, weights) - share * plain), weights)
        return share * plain + self._within(extra, weights, secants.radius) + cleaning

    def _resolved_update(self, best: Figures) -> Floats | None:
        """None once little else is left, since S may have kinks that need the short waves."""
        if best.residual < FINE_RESIDUAL:
            return None
        resolved = self._objective.resolved(best.update, best.weights)
        is_mostly = self._length(resolved, best.weights) > RESOLVED_SHARE * self._length(best.update, best.weights)
        return resolved if is_mostly else None

    def _within(self, move: Floats, weights: Floats, length: float) -> Floats:
        return move * min(1, length / (self._length(move, weights) + 1e-300))

    def _length(self, move: Floats, weights: Floats) -> float:
        """In units of λ."""
        return math.sqrt(self._objective.centred(move, weights) ** 2 @ weights) / self._objective.lam


def _least_squares(rows: Floats, wanted: Floats, weights: Floats) -> Floats:
    """The mix of the rows that is nearest to `wanted`."""
    weighted = rows * weights
    gram = weighted @ rows.T
    scale = np.sqrt(gram.diagonal()) + 1e-300
    mix: Floats = np.linalg.lstsq(gram / scale / scale[:, None], weighted @ wanted / scale, rcond=1e-10)[0]
    return mix / scale


class OnOneRank(Plain):
    """Leaves another stepper's work to one rank, so that only that rank holds its secants."""

    def __init__(self, stepper: Plain, on_root: Callable[[Callable[[], Any]], Any]) -> None:
        self._stepper, self._on_root = stepper, on_root

    def accepts(self, new: Figures, best: Figures) -> bool:
        return self._stepper.accepts(new, best)

    def learn(self, move: Floats, new: Figures, best: Figures, accepted: bool) -> None:
        self._on_root(lambda: self._stepper.learn(move, new, best, accepted))

    def step(self, objective: Objective, best: Figures, rejections: int) -> Floats:
        return np.asarray(self._on_root(lambda: self._stepper.step(objective, best, rejections)))
