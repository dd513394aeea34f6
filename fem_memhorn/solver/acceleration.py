"""Choosing the next S(t1): the paper's plain step, or Anderson's with safeguards."""

import math

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.solver.objective import Figures, Objective
from fem_memhorn.solver.state import Secants

DEPTH = 24


class Plain:
    """Takes every step as it comes."""

    patience = 200  # epochs without headway before giving up

    def accepts(self, new: Figures, best: Figures) -> bool:
        return True

    def learn(self, move: Floats, new: Figures, best: Figures, accepted: bool) -> None:
        """The plain recursion keeps no secants."""

    def step(self, objective: Objective, best: Figures, rejections: int) -> Floats:
        return best.update * 0.5**rejections


class Anderson(Plain):
    """Extrapolates from the secants, in the ρ-weighted norm and within a trust radius.

    The secants are those of the log ratio, so they stay true when the penalty changes.
    """

    patience = 30

    def __init__(self, secants: Secants, lam: float) -> None:
        self._secants, self._lam = secants, lam

    def accepts(self, new: Figures, best: Figures) -> bool:
        # Negative mass makes the dual unbounded, so a gain that comes with it is false.
        sound = new.negative <= max(2 * best.negative, 0.01 * min(best.residual, 1), 1e-4)
        return bool(sound and (new.dual >= best.dual or new.residual <= best.residual))

    def learn(self, move: Floats, new: Figures, best: Figures, accepted: bool) -> None:
        secants, size = self._secants, math.sqrt((move - move @ best.weights) ** 2 @ best.weights) / self._lam
        secants.radius = min(2 * secants.radius, 1e4) if accepted else max(min(secants.radius, size) / 3, 0.3)
        if new.residual < 3 * best.residual:
            secants.moves = [*secants.moves[1 - DEPTH :], move]
            secants.responses = [*secants.responses[1 - DEPTH :], new.log_ratio - best.log_ratio]
        elif not accepted:
            secants.moves, secants.responses = [], []

    def step(self, objective: Objective, best: Figures, rejections: int) -> Floats:
        secants, weights = self._secants, best.weights
        if not secants.moves:
            return best.update * 0.5**rejections
        if rejections > 1:
            return best.update * 0.5 ** (rejections - 1)
        moves = np.array(secants.moves)
        changes = objective.update(np.array(secants.responses), moves)
        changes -= (changes @ weights)[:, None]
        weighted = changes * weights
        gram = weighted @ changes.T
        scale = np.sqrt(gram.diagonal()) + 1e-300
        mix = np.linalg.lstsq(gram / scale / scale[:, None], weighted @ best.update / scale, rcond=1e-10)[0] / scale
        extra = -mix @ (moves + changes)
        extra -= extra @ weights
        size = math.sqrt(extra**2 @ weights) / objective.lam
        return best.update + extra * min(1, secants.radius / (size + 1e-300))
