"""Steering one Gaussian to another through a linear system, by Riccati equations.

Over step j the deviation from a given path moves as δ⁺ = F δ + c + W ∇S⁺. Noise and state cost act
at the times between steps, with the trapezoidal rule's weights, so the whole is second order.
"""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.runtime.arrays import Floats

NEWTON_STEPS = 100


@dataclass
class LinearSystem:
    flows: Floats  # F, for each step
    defects: Floats  # c
    gramians: Floats  # W
    noises: Floats  # the covariance added at each time
    cost_slopes: Floats  # of the cost paid at each time
    cost_curvatures: Floats


@dataclass
class Sweep:
    """S = slopes·δ − ½ δᵀ curvatures δ at each time, before that time's cost, and δ⁺ = closed δ + shifts."""

    curvatures: Floats
    slopes: Floats
    closed: Floats
    shifts: Floats
    reaches: Floats  # how δ⁺ answers a change of the slope

    def transitions(self) -> tuple[Floats, Floats]:
        """From each time to the last, the closed loop's transition matrix and its controllability Gramian."""
        flows = np.empty(self.curvatures.shape)
        flows[-1] = np.eye(flows.shape[1])
        for j in reversed(range(len(self.closed))):
            flows[j] = flows[j + 1] @ self.closed[j]
        gramians = np.zeros(flows.shape)
        gramians[:-1] = np.cumsum((flows[1:] @ self.reaches @ flows[1:].mT)[::-1], axis=0)[::-1]
        return flows, gramians

    def means(self, first: Floats) -> Floats:
        means = [first]
        for closed, shift in zip(self.closed, self.shifts, strict=True):
            means.append(closed @ means[-1] + shift)
        return np.array(means)

    def covariances(self, first: Floats, noises: Floats) -> Floats:
        after = [first + noises[0]]
        for closed, noise in zip(self.closed, noises[1:], strict=True):
            after.append(closed @ after[-1] @ closed.T + noise)
        covariances = np.array(after)
        covariances[0] = first
        covariances[1:-1] -= noises[1:-1] / 2
        return (covariances + covariances.mT) / 2


def riccati(system: LinearSystem, curvature: Floats, slope: Floats) -> Sweep:
    """Back from S(t1) = slope·δ − ½ δᵀ curvature δ."""
    steps, n = system.defects.shape
    per_step = map(np.empty_like, (system.flows, system.defects, system.gramians))
    sweep = Sweep(np.empty((steps + 1, n, n)), np.empty((steps + 1, n)), *per_step)
    for j in reversed(range(steps)):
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


def matching_curvature(gramians: Floats, spreads: Floats, base: float, penalty: float) -> Floats:
    """The terminal curvature Δ that steers the covariance to I, softly: to (I − Δ/penalty)⁻¹.

    Under Δ = base I, `spreads` is what each time adds to the last covariance and `gramians` is the control
    left after it. Adding E to Δ shrinks each by (I + W E)⁻¹. Newton's method climbs the concave dual.
    """
    n = gramians.shape[1]
    identity = np.eye(n)
    values, vectors = np.linalg.eigh(gramians[0])
    root = vectors * np.sqrt(np.maximum(values, 0))

    def dual(extra: Floats) -> float:
        slack = np.linalg.eigvalsh(identity - (base * identity + extra) / penalty)
        if slack[0] <= 0 or np.linalg.eigvalsh(identity + root.T @ extra @ root)[0] <= 0:
            return -np.inf
        shrunk = np.linalg.solve(identity + gramians @ extra, spreads).sum(0)
        return float(np.trace(extra @ shrunk) + penalty * np.log(slack).sum()) / 2

    extra, best = np.zeros((n, n)), dual(np.zeros((n, n)))
    for _ in range(NEWTON_STEPS):
        shrink = np.linalg.inv(identity + gramians @ extra)
        parts = shrink @ spreads @ shrink.mT
        wanted = np.linalg.inv(identity - (base * identity + extra) / penalty)
        miss = parts.sum(0) - wanted
        if abs(miss).max() < 1e-6 * abs(wanted).max():
            break
        response = np.einsum("tik,tjl->ijkl", shrink @ gramians, parts)
        response = response + response.transpose(1, 0, 3, 2) + np.einsum("ik,jl->ijkl", wanted, wanted) / penalty
        step = np.linalg.solve(response.reshape(n * n, n * n), miss.ravel()).reshape(n, n)
        step = (step + step.T) / 2
        size = next((size for size in 0.5 ** np.arange(50) if dual(extra + size * step) > best), 0)
        if not size:
            break
        extra = extra + size * step
        best = dual(extra)
    return base * identity + extra
