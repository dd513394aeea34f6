"""Steering one Gaussian to another through a linear system, by Riccati equations.

Over step j the deviation from a given path moves as δ⁺ = F δ + c + W ∇S⁺. Noise and state cost act
at the times between steps, with the trapezoidal rule's weights, so the whole is second order.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline

NEWTON_STEPS = 100


@dataclass
class LinearSystem:
    flows: Floats  # F, for each step
    defects: Floats  # c
    gramians: Floats  # W
    noises: Floats  # the covariance added at each time
    cost_slopes: Floats  # of the cost paid at each time
    cost_curvatures: Floats

    def charged(self, times: list[int], slopes: Floats, curvatures: Floats) -> "LinearSystem":
        """With further costs at the times with those indices."""
        found = replace(self, cost_slopes=self.cost_slopes.copy(), cost_curvatures=self.cost_curvatures.copy())
        found.cost_slopes[times] += slopes
        found.cost_curvatures[times] += curvatures
        return found


@dataclass
class Sweep:
    """S = slopes·δ − ½ δᵀ curvatures δ at each time, before that time's cost, and δ⁺ = closed δ + shifts."""

    curvatures: Floats
    slopes: Floats
    closed: Floats
    shifts: Floats
    reaches: Floats  # how δ⁺ answers a change of the slope

    def transitions(self, readings: list[tuple[int, Floats]]) -> tuple[Floats, Floats]:
        """From each time to the readings, the closed loop's transition matrix and its controllability Gramian.

        A reading is a time's index, and the matrix that is applied to the state then. They are stacked.
        """
        rows = np.cumsum([0, *(len(matrix) for _, matrix in readings)])
        flows = np.zeros((len(self.curvatures), rows[-1], self.curvatures.shape[1]))
        for (j, matrix), first in zip(readings, rows, strict=False):
            flows[j, first : first + len(matrix)] = matrix
        for j in reversed(range(len(self.closed))):
            flows[j] += flows[j + 1] @ self.closed[j]
        gramians = np.zeros((*flows.shape[:2], rows[-1]))
        gramians[:-1] = np.cumsum((flows[1:] @ self.reaches @ flows[1:].mT)[::-1], axis=0)[::-1]
        return flows, gramians

    def means(self, first: Floats) -> Floats:
        means = [first]
        for closed, shift in zip(self.closed, self.shifts, strict=True):
            means.append(closed @ means[-1] + shift)
        return np.array(means)

    def covariances(self, first: Floats, noises: Floats, breaks: Ints) -> Floats:
        after = [first + noises[0]]
        for closed, noise in zip(self.closed, noises[1:], strict=True):
            after.append(closed @ after[-1] @ closed.T + noise)
        covariances = np.array(after)
        covariances[0] = first
        covariances[1:-1] -= noises[1:-1] / 2
        covariances[breaks] = covariances[breaks + 1] = np.array(after)[breaks]
        return (covariances + covariances.mT) / 2


def riccati(system: LinearSystem) -> Sweep:
    steps, n = system.defects.shape
    curvature, slope = np.zeros((n, n)), np.zeros(n)
    per_step = map(np.empty_like, (system.flows, system.defects, system.gramians))
    sweep = Sweep(np.empty((steps + 1, n, n)), np.empty((steps + 1, n)), *per_step)
    for j in reversed(range(steps)):
        check_deadline()
        curvature = sweep.curvatures[j + 1] = curvature + system.cost_curvatures[j + 1]
        slope = sweep.slopes[j + 1] = slope - system.cost_slopes[j + 1]
        damping = np.linalg.inv(np.eye(n) + system.gramians[j] @ curvature)
        sweep.closed[j] = damping @ system.flows[j]
        sweep.reaches[j] = damping @ system.gramians[j]
        sweep.shifts[j] = damping @ system.defects[j] + sweep.reaches[j] @ slope
        slope = system.flows[j].T @ (slope - curvature @ sweep.shifts[j])
        curvature = system.flows[j].T @ curvature @ sweep.closed[j]
        curvature = (curvature + curvature.T) / 2
    sweep.curvatures[0] = curvature + system.cost_curvatures[0]
    sweep.slopes[0] = slope - system.cost_slopes[0]
    return sweep


def matching_curvature(gramians: Floats, spreads: Floats, owners: Ints, bases: Floats, penalties: Floats) -> Floats:
    """The curvatures Δ that steer each reading's covariance to I, softly: to (I − Δ/penalty)⁻¹.

    `owners` gives each row's reading, and Δ has a block for each. Under Δ = diag(bases), `spreads` is what each time
    adds to the readings' covariance and `gramians` is the control left after it. Adding E to Δ shrinks each by
    (I + W E)⁻¹. Newton's method climbs the concave dual.
    """
    identity, base, (i, j) = np.eye(len(owners)), np.diag(bases), np.nonzero(owners[:, None] == owners)
    values, vectors = np.linalg.eigh(gramians[0])
    root = vectors * np.sqrt(np.maximum(values, 0))

    def dual(extra: Floats) -> float:
        try:
            slack = np.linalg.cholesky(identity - (base + extra) / penalties).diagonal()
            np.linalg.cholesky(identity + root.T @ extra @ root)
        except np.linalg.LinAlgError:
            return -np.inf
        shrunk = np.linalg.solve(identity + gramians @ extra, spreads).sum(0)
        return float(np.trace(extra @ shrunk) / 2 + penalties @ np.log(slack))

    extra, best = 0 * base, dual(0 * base)
    for _ in range(NEWTON_STEPS):
        check_deadline()
        shrink = np.linalg.inv(identity + gramians @ extra)
        parts = shrink @ spreads @ shrink.mT
        wanted = np.linalg.inv(identity - (base + extra) / penalties)
        miss = (parts.sum(0) - wanted)[i, j]
        if abs(miss).max() < 1e-6 * abs(wanted).max():
            break
        left = shrink @ gramians
        pairs = ((left, parts), (parts, left), (wanted[None] / penalties, wanted[None]))
        response = sum(np.einsum("tpq,tpq->pq", a[:, i[:, None], i], b[:, j[:, None], j]) for a, b in pairs)
        step = 0 * base
        step[i, j] = np.linalg.solve(response, miss)
        step = (step + step.T) / 2
        size = next((size for size in 0.5 ** np.arange(50) if dual(extra + size * step) > best), 0)
        if not size:
            break
        extra = extra + size * step
        best = dual(extra)
    return base + extra
