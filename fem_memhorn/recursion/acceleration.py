"""Choosing the next multiplier: the paper's plain step, or Anderson's with safeguards."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_memhorn.recursion.figures import Figures
from fem_memhorn.recursion.iteration import Secants
from fem_memhorn.recursion.objective import Objective
from fem_memhorn.runtime.arrays import TINY, Floats

DEPTH = 24  # secants kept; small noise has about this many slow modes
MOST_NUMBERS = 25_000_000  # in all the moves, which a field makes long
LEAST_DEPTH = 4  # however long they are
LEAST_RADIUS = 0.3  # of the extrapolation, in units of λ
CLEANING = 0.7  # of the plain step, for taking unresolved waves out of the multiplier
FINE_RESIDUAL = 0.025  # below it, steps keep those waves
RESOLVED_SHARE = 0.7  # likewise, if less of the step than this is resolved
WILD = 3  # a step that multiplies the residual by this has left the linear range, and is no secant
HARMLESS_NEGATIVE = 1e-4  # negative mass below the usual floor


class Plain:
    """Takes every step as it comes."""

    def accepts(self, new: Figures, best: Figures) -> bool:
        return True

    def learn(self, move: Floats, new: Figures, best: Figures, accepted: bool) -> None:
        """The plain recursion keeps no secants."""

    def step(self, objective: Objective, best: Figures, rejections: int) -> Floats:
        """Steps toward several demands can add up, so each takes its share."""
        return best.update * 0.5**rejections / objective.demands


class Anderson(Plain):
    """Extrapolates from the secants, in the ρ-weighted norm and within a trust radius.

    The secants are those of the response, so they stay true when the penalty changes.
    """

    def __init__(self, secants: Secants, objective: Objective) -> None:
        self._secants = secants
        self._objective = objective

    def accepts(self, new: Figures, best: Figures) -> bool:
        # Negative mass makes the dual unbounded, so a gain that comes with it is false.
        allowed = max(2 * best.negative, 0.03 * min(best.residual, 3), HARMLESS_NEGATIVE)
        gains = new.dual >= best.dual or new.residual <= best.residual
        return bool(gains and new.negative <= allowed)

    def learn(self, move: Floats, new: Figures, best: Figures, accepted: bool) -> None:
        secants = self._secants
        if accepted:
            secants.radius *= 2
        else:
            tried = min(secants.radius, self._length(move, best.weights))
            secants.radius = max(tried / 3, LEAST_RADIUS)
        if new.residual < WILD * best.residual:
            depth = min(DEPTH, max(MOST_NUMBERS // len(move), LEAST_DEPTH))
            secants.moves = [*secants.moves, move][-depth:]
            secants.responses = [*secants.responses, new.response - best.response][-depth:]
        elif not accepted:
            secants.moves = []
            secants.responses = []

    def step(self, objective: Objective, best: Figures, rejections: int) -> Floats:
        has_secants = bool(self._secants.moves)
        # A rejected step that left a secant has taught something, and earns one more try before steps are halved.
        if rejections > has_secants:
            return super().step(objective, best, rejections - has_secants)
        weights = best.weights
        share = objective.demands**-0.5  # longer than the plain recursion's, as the secants correct any overshoot
        plain = best.update
        extrapolation, left = self._extrapolate(best)
        cleaning: Floats | float = 0.0
        resolved = self._resolved_update(best)
        if resolved is not None:
            plain = resolved
            left = objective.resolved(left, weights)
            unresolved = best.multiplier - objective.resolved(best.multiplier, weights)
            cleaning = self._within(-unresolved, weights, CLEANING * share * self._length(plain, weights))
        beyond_plain = extrapolation + (share * objective.sharpened(left, weights) - share * plain)
        trusted = self._within(objective.centred(beyond_plain, weights), weights, self._secants.radius)
        return share * plain + trusted + cleaning

    def _extrapolate(self, best: Figures) -> tuple[Floats, Floats]:
        """The mix of past moves that would leave the least update, and the update that it would leave."""
        secants = self._secants
        if not secants.moves:
            return np.zeros(len(best.update)), best.update
        moves = np.array(secants.moves)
        changes = best.damping * self._objective.update(np.array(secants.responses), moves)
        changes = self._objective.centred(changes, best.weights)
        mix = _least_squares(changes, best.update, best.weights)
        return -mix @ moves, best.update - mix @ changes

    def _resolved_update(self, best: Figures) -> Floats | None:
        """None once little else is left, since S may have kinks that need the short waves."""
        if best.residual < FINE_RESIDUAL:
            return None
        resolved = self._objective.resolved(best.update, best.weights)
        is_mostly = self._length(resolved, best.weights) > RESOLVED_SHARE * self._length(best.update, best.weights)
        return resolved if is_mostly else None

    def _within(self, move: Floats, weights: Floats, longest: float) -> Floats:
        length = self._length(move, weights)
        return move if length < longest else move * (longest / (length + TINY))

    def _length(self, move: Floats, weights: Floats) -> float:
        """In units of λ."""
        return math.sqrt(self._objective.centred(move, weights) ** 2 @ weights) / self._objective.lam


def _least_squares(rows: Floats, wanted: Floats, weights: Floats) -> Floats:
    """The mix of the rows that is nearest to `wanted`."""
    weighted = rows * weights
    gram = weighted @ rows.T
    scale = np.sqrt(gram.diagonal()) + TINY
    mix: Floats = np.linalg.lstsq(gram / scale / scale[:, None], weighted @ wanted / scale, rcond=1e-10)[0]
    return mix / scale


class OnOneRank(Plain):
    """Leaves another stepper's work to one rank, so that only that rank holds its secants."""

    def __init__(self, stepper: Plain, on_root: Callable[[Callable[[], Any]], Any]) -> None:
        self._stepper = stepper
        self._on_root = on_root

    def accepts(self, new: Figures, best: Figures) -> bool:
        return self._stepper.accepts(new, best)

    def learn(self, move: Floats, new: Figures, best: Figures, accepted: bool) -> None:
        self._on_root(lambda: self._stepper.learn(move, new, best, accepted))

    def step(self, objective: Objective, best: Figures, rejections: int) -> Floats:
        return np.asarray(self._on_root(lambda: self._stepper.step(objective, best, rejections)))
