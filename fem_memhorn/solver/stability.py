"""The fields of a result, and the paper's sufficient conditions for stability (Section IV)."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.resolution import dual_lengths
from fem_memhorn.solver.level import Trajectory


class Stability:
    """Gathers its figures while `frames` is read."""

    def __init__(self, path: Trajectory, volumes: Floats, lam: float) -> None:
        self._path, self._volumes, self._lam = path, volumes, lam
        self._least_eigenvalue = self._least_relative = self._least_rate = np.inf
        self._mismatch = self._relative = self._negative_volume = self._negative_mass = 0.0

    def frames(self) -> Iterator[dict[str, Floats]]:
        path, lam = self._path, self._lam
        problem, x, times = path.problem, path.grid.mesh.points, path.grid.times
        varies = "t" in problem.input.symbols | problem.noise.symbols
        for k, (t, share) in enumerate(zip(times, dual_lengths(times) / np.ptp(times), strict=True)):
            if varies or k == 0:
                mismatch = self._note_mismatch(problem.diffusion(t, x), problem.authority(t, x))
            log_phi, rho, control = path.values[k] / lam, path.densities[k], path.control(k)
            slope = path.gradient(log_phi)
            # q_φ + q/λ, with q_φ = ½ ∇log φ · (λG − Σ) ∇log φ
            rate = np.einsum("ki,kij,kj->k", slope, mismatch, slope) / 2 + problem.state_cost(t, x) / lam
            negative = rate < -1e-9 / np.ptp(times)
            self._least_rate = min(self._least_rate, rate.min())
            self._negative_volume += share * self._volumes[negative].sum() / self._volumes.sum()
            self._negative_mass += share * (rho * self._volumes)[negative].sum()
            yield {
                "rho": rho,
                "control": control,
                "log_phi": log_phi,
                "log_phi_hat": np.log(np.maximum(rho, 1e-14 * rho.max())) - log_phi,
                "reaction_rate": rate,
                "velocity": problem.drift(t, x) + np.einsum("kij,kj->ki", problem.input(t, x), control),
            }

    def report(self, records: list[dict[str, Any]]) -> dict[str, Any]:
        return {
            "lambda": self._lam,
            "mismatch_is_positive_semidefinite": bool(self._least_relative > -1e-8),
            "mismatch_least_eigenvalue": float(self._least_eigenvalue),
            "mismatch_norm": float(self._mismatch),
            "mismatch_relative_to_noise": float(self._relative),
            "reaction_rate_least": float(self._least_rate),
            "reaction_rate_negative_share": float(self._negative_volume),
            "reaction_rate_negative_mass": float(self._negative_mass),
            "contraction_ratio": contraction_ratio(records),
        }

    def _note_mismatch(self, diffusion: Floats, authority: Floats) -> Floats:
        mismatch = self._lam * authority - diffusion
        whiten = np.linalg.inv(np.linalg.cholesky(diffusion))
        plain, relative = np.linalg.eigvalsh(mismatch), np.linalg.eigvalsh(whiten @ mismatch @ whiten.mT)
        self._least_eigenvalue = min(self._least_eigenvalue, plain.min())
        self._least_relative = min(self._least_relative, relative.min())
        self._mismatch, self._relative = max(self._mismatch, abs(plain).max()), max(self._relative, abs(relative).max())
        return mismatch * (abs(relative).max() > 1e-8)  # matched channels: zero, not round-off


def contraction_ratio(records: list[dict[str, Any]]) -> float | None:
    """The geometric mean of successive ratios of d_H(φ1), over the longest run of one grid and penalty."""
    kept = [record for record in records if record["accepted"] and record["hilbert_phi"] > 0]
    groups = itertools.groupby(kept, lambda record: [record[key] for key in ("level", "method", "penalty", "mismatch")])
    distances = max(([record["hilbert_phi"] for record in group] for _, group in groups), key=len, default=[])
    return (distances[-1] / distances[0]) ** (1 / (len(distances) - 1)) if len(distances) > 1 else None
