"""A longer step for the smooth part of the update, which the plain recursion is slow on when noise is small.

A wave of number k in S(t1) moves log ρ(t1) by 1/λ if noise has time to smooth it, and by kᵀWk if not,
where W is the closed loop's controllability Gramian. So the step that undoes a log ratio r is about

    λ r + (μ − ρ⁻¹ ∇·ρ W ∇)⁻¹ r

The shift μ keeps the step finite between modes that do not touch.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from fem_memhorn.geometry import Lattice
from fem_memhorn.runtime.arrays import Floats

SHARE = 1.0
SHIFT = 0.5
DIRECT_STATES = 2


class Sharpening:
    def __init__(
        self, lattice: Lattice, gramian: Floats, mode: Floats | None, lam: float, penalty: float | None
    ) -> None:
        """`mode` is the covariance of one of the target's modes, where the Gramian holds within each."""
        self._lattice, self._lam, self._penalty = lattice, lam, penalty or np.inf
        self._gramian = lattice.unshear @ gramian @ lattice.unshear.T
        self._mode = None if mode is None else lattice.unshear @ mode @ lattice.unshear.T

    def __call__(self, update: Floats, weights: Floats) -> Floats:
        z = self._lattice.coordinates
        offsets = z - (z @ weights)[:, None]
        # A step as long as far-apart modes would suggest throws much mass from one of them to another.
        covariance = (weights * offsets) @ offsets.T if self._mode is None else self._mode
        rates = np.linalg.eigvals(np.linalg.solve(covariance, self._gramian)).real
        shift = SHIFT * max(rates.min(), 0.01 * rates.max()) + 1 / self._penalty
        matrix = sparse.diags_array(shift * weights)
        for difference, mean, strength in self._terms:
            matrix = matrix + difference.T @ sparse.diags_array(strength * (mean @ weights)) @ difference
        right = weights * update / self._lam
        if len(z) <= DIRECT_STATES:
            smooth = splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(right)
        else:
            scale = sparse.diags_array(1 / np.sqrt(matrix.diagonal()))
            smooth = scale @ cg(scale @ matrix @ scale, scale @ right, rtol=0.01, maxiter=60)[0]
        step: Floats = update + SHARE * smooth
        return step - step @ weights

    @cached_property
    def _terms(self) -> list[tuple[Any, Any, float]]:
        """Differences along each axis, the means that weigh them, and the Gramian's share for that axis."""
        lattice, terms = self._lattice, []
        for k, (axis, gaps) in enumerate(zip(lattice.axes, map(np.diff, lattice.closed_axes), strict=True)):
            own = sparse.eye_array(len(gaps), len(axis), format="csr")
            following = sparse.eye_array(len(axis), format="csr")[(np.arange(len(gaps)) + 1) % len(axis)]
            before, after = (sparse.eye_array(math.prod(part)) for part in (lattice.shape[:k], lattice.shape[k + 1 :]))
            parts = (sparse.diags_array(1 / gaps) @ (following - own), (following + own) / 2)
            difference, mean = (sparse.kron(sparse.kron(before, part), after, format="csr") for part in parts)
            terms.append((difference, mean, self._gramian[k, k]))
        return terms
