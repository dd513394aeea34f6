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
from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Floats

TRACE = 1e-12  # of the sizes of λG and Σ, which stands in for the noise where that is singular


class Stability:
    """Gathers its figures time by time."""

    def __init__(self, problem: Problem, times: Floats, lam: float) -> None:
        self._problem = problem
        self._times = times
        self._lam = lam
        self._time_shares = dual_lengths(times) / np.ptp(times)
        self._least_eigenvalue = self._least_relative = self._least_rate = np.inf
        self._mismatch = self._relative = self._negative_volume = self._negative_mass = 0.0

    def reaction_rate(self, at: NodalValues) -> Floats:
        """q_φ + q/λ, with q_φ = ½ ∇log φ · (λG − Σ) ∇log φ."""
        problem = self._problem
        t = self._times[at.k]
        mismatch = self._note_mismatch(problem.diffusion(t, at.x), problem.authority(t, at.x))
        of_mismatch = np.vecdot(at.slope, apply_each(mismatch, at.slope)) / (2 * self._lam**2)
        rate: Floats = of_mismatch + problem.state_cost(t, at.x) / self._lam

        is_negative = rate < -1e-9 / np.ptp(self._times)
        share = self._time_shares[at.k]
        self._least_rate = min(self._least_rate, rate.min())
        self._negative_volume += share * at.volumes[is_negative].sum() / at.volumes.sum()
        self._negative_mass += share * (at.rho * at.volumes)[is_negative].sum()
        return rate

    def report(self) -> dict[str, Any]:
        return {
            "lambda": self._lam,
            "mismatch_is_positive_semidefinite": bool(self._least_relative > -SINGLE_ROUND_OFF),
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
        sizes = (diffusion + self._lam * authority).diagonal(0, 1, 2).max(0)
        least_noise = np.diag(np.where(sizes > 0, TRACE * sizes, 1))
        whiten = np.linalg.inv(np.linalg.cholesky(noise + least_noise))
        plain = np.linalg.eigvalsh(mismatch[some])
        is_significant = abs(mismatch[some]) > TRACE * np.sqrt(np.outer(sizes, sizes))
        cleaned = np.where(is_significant, mismatch[some], 0)
        relative = np.linalg.eigvalsh(whiten @ cleaned @ whiten.mT)
        self._least_eigenvalue = min(self._least_eigenvalue, plain.min())
        self._least_relative = min(self._least_relative, float(relative.min()))
        self._mismatch = max(self._mismatch, float(abs(plain).max()))
        self._relative = max(self._relative, float(abs(relative).max()))
        return mismatch if abs(relative).max() > SINGLE_ROUND_OFF else 0 * mismatch


def contraction_ratio(records: list[Epoch]) -> float | None:
    """The geometric mean of successive ratios of d_H(φ1), over the longest run of one grid and penalty."""
    kept = [record for record in records if record["accepted"] and record["hilbert_phi"] > 0]
    groups = itertools.groupby(kept, operator.itemgetter("level", "method", "penalty", "mismatch"))
    runs = [[record["hilbert_phi"] for record in group] for _, group in groups]
    distances = max(runs, key=len, default=[])
    if len(distances) < 2:
        return None
    return float((distances[-1] / distances[0]) ** (1 / (len(distances) - 1)))
