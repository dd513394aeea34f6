"""A longer step for the smooth part of the update, which the plain recursion is slow on when noise is small.

A wave of number k in S(t1) moves log ρ(t1) by 1/λ if noise has time to smooth it, and by kᵀWk if not,
where W is the closed loop's controllability Gramian. So the step that undoes a log ratio r is about

    λ r + (μ − ρ⁻¹ ∇·ρ W ∇)⁻¹ r

The shift μ keeps the step finite between modes that do not touch.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from fem_memhorn.geometry import Lattice
from fem_memhorn.runtime.arrays import Floats

SHIFT = 0.5  # μ, as a share of the rate at which the slowest wave answers
DIRECT_STATES = 2  # with more, a factorisation fills in, and a few steps of conjugate gradients are cheaper


class _Axis(NamedTuple):
    difference: sparse.csr_array  # from the nodes to the gaps between them
    mean: sparse.csr_array  # likewise
    strength: float  # the Gramian's entry


class Sharpening:
    def __init__(
        self, lattice: Lattice, gramian: Floats, mode: Floats | None, lam: float, penalty: float | None
    ) -> None:
        """`mode` is the covariance of one of the target's modes, where the Gramian holds within each."""
        self._lattice = lattice
        self._lam = lam
        self._penalty = penalty or np.inf
        self._gramian = lattice.unshear @ gramian @ lattice.unshear.T
        self._mode = None if mode is None else lattice.unshear @ mode @ lattice.unshear.T

    def __call__(self, update: Floats, weights: Floats) -> Floats:
        matrix = sparse.diags_array(self._shift(weights) * weights)
        for axis in self._axes:
            conductances = sparse.diags_array(axis.strength * (axis.mean @ weights))
            matrix = matrix + axis.difference.T @ conductances @ axis.difference
        right = weights * update / self._lam
        if len(self._axes) <= DIRECT_STATES:
            smooth = splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(right)
        else:
            scale = sparse.diags_array(1 / np.sqrt(matrix.diagonal()))
            scaled, _ = cg(scale @ matrix @ scale, scale @ right, rtol=0.01, maxiter=60)
            smooth = scale @ scaled
        step: Floats = update + smooth
        return step - step @ weights

    def _shift(self, weights: Floats) -> float:
        # A step as long as far-apart modes would suggest throws much mass from one of them to another.
        covariance = self._mode
        if covariance is None:
            z = self._lattice.coordinates
            offsets = z - (z @ weights)[:, None]
            covariance = (weights * offsets) @ offsets.T
        rates = np.linalg.eigvals(np.linalg.solve(covariance, self._gramian)).real
        slowest = max(rates.min(), 0.01 * rates.max())  # one direction may hardly be controllable
        return float(SHIFT * slowest + 1 / self._penalty)

    @cached_property
    def _axes(self) -> list[_Axis]:
        lattice = self._lattice
        axes = []
        for k, count in enumerate(lattice.shape):
            gaps = np.diff(lattice.closed_axes[k])
            identity = sparse.eye_array(count, format="csr")
            own = identity[: len(gaps)]
            following = identity[(np.arange(len(gaps)) + 1) % count]
            difference = _along(k, lattice.shape, sparse.diags_array(1 / gaps) @ (following - own))
            mean = _along(k, lattice.shape, (following + own) / 2)
            axes.append(_Axis(difference, mean, self._gramian[k, k]))
        return axes


def _along(axis: int, shape: tuple[int, ...], matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix that does the same on every line of a lattice along that axis."""
    before = sparse.eye_array(math.prod(shape[:axis]))
    after = sparse.eye_array(math.prod(shape[axis + 1 :]))
    return sparse.kron(sparse.kron(before, matrix), after, format="csr")
