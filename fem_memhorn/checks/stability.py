"""The paper's sufficient conditions for stability (Section IV)."""

import itertools
import operator
from typing import Any

import numpy as np

from fem_memhorn.flight.particles import apply_each
from fem_memhorn.geometry import dual_lengths
from fem_memhorn.model import Problem
from fem_memhorn.recursion.answer import NodalValues
from fem_memhorn.recursion.iteration import Epoch
from fem_memhorn.runtime.arrays import Floats

ROUND_OFF = 1e-8
TRACE = 1e-12


class Stability:
    """Gathers its figures time by time."""

    def __init__(self, problem: Problem, times: Floats, lam: float) -> None:
        self._problem, self._times, self._lam = problem, times, lam
        self._shares = dual_lengths(times) / np.ptp(times)
        self._least_eigenvalue = self._least_relative = self._least_rate = np.inf
        self._mismatch = self._relative = self._negative_volume = self._negative_mass = 0.0

    def reaction_rate(self, at: NodalValues) -> Floats:
        """q_φ + q/λ, with q_φ = ½ ∇log φ · (λG − Σ) ∇log φ."""
        problem, t, lam, share = self._problem, self._times[at.k], self._lam, self._shares[at.k]
        mismatch = self._note_mismatch(problem.diffusion(t, at.x), problem.authority(t, at.x))
        rate = np.vecdot(at.slope, apply_each(mismatch, at.slope)) / (2 * lam**2) + problem.state_cost(t, at.x) / lam
        negative = rate < -1e-9 / np.ptp(self._times)
        self._least_rate = min(self._least_rate, rate.min())
        self._negative_volume += share * at.volumes[negative].sum() / at.volumes.sum()
        self._negative_mass += share * (at.rho * at.volumes)[negative].sum()
        return np.asarray(rate)

    def report(self) -> dict[str, Any]:
        return {
            "lambda": self._lam,
            "mismatch_is_positive_semidefinite": bool(self._least_relative > -ROUND_OFF),
            "mismatch_least_eigenvalue": float(self._least_eigenvalue),
            "mismatch_norm": float(self._mismatch),
            "mismatch_relative_to_noise": float(self._relative),
            "reaction_rate_least": float(self._least_rate),
            "reaction_rate_negative_share": float(self._negative_volume),
            "reaction_rate_negative_mass": float(self._negative_mass),
        }

    def _note_mismatch(self, diffusion: Floats, authority: Floats) -> Floats:
        """λG − Σ. Its eigenvalues are costly, so they are taken at a few thousand nodes."""
        mismatch = self._lam * authority - diffusion
        some = slice(None, None, 1 + len(mismatch) // 5000)
        noise = np.broadcast_to(diffusion, mismatch.shape)[some]
        # Where the noise is singular, sizes are relative to a trace of it.
        sizes = (diffusion + self._lam * authority).diagonal(0, 1, 2).max(0)
        whiten = np.linalg.inv(np.linalg.cholesky(noise + np.diag(np.where(sizes > 0, TRACE * sizes, 1))))
        plain = np.linalg.eigvalsh(mismatch[some])
        cleaned = np.where(abs(mismatch[some]) > TRACE * np.sqrt(np.outer(sizes, sizes)), mismatch[some], 0)
        relative = np.linalg.eigvalsh(whiten @ cleaned @ whiten.mT)
        self._least_eigenvalue = min(self._least_eigenvalue, plain.min())
        self._least_relative = min(self._least_relative, float(relative.min()))
        self._mismatch = max(self._mismatch, float(abs(plain).max()))
        self._relative = max(self._relative, float(abs(relative).max()))
        return mismatch if abs(relative).max() > ROUND_OFF else 0 * mismatch


def contraction_ratio(records: list[Epoch]) -> float | None:
    """The geometric mean of successive ratios of d_H(φ1), over the longest run of one grid and penalty."""
    kept = [record for record in records if record["accepted"] and record["hilbert_phi"] > 0]
    groups = itertools.groupby(kept, operator.itemgetter("level", "method", "penalty", "mismatch"))
    runs = [[record["hilbert_phi"] for record in group] for _, group in groups]
    distances = max(runs, key=len, default=[])
    if len(distances) < 2:
        return None
    return float((distances[-1] / distances[0]) ** (1 / (len(distances) - 1)))
