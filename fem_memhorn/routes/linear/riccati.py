"""The best feedback for a linear system with quadratic costs, and how deviations move under it.

Arrays have the steps or the times on their first axis. Any axes after that, before those of a vector or a matrix,
run over systems that are solved together.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.runtime.deadline import check_deadline


@dataclass(frozen=True)
class LinearSystem:
    """A deviation from some path moves as δ⁺ = A δ + B w + c, where w is a change of the input.

    Each step costs r·w + ½ ρ w·w, and each time costs q·δ + ½ δᵀ Q δ.
    """

    transitions: Floats  # A
    inputs: Floats  # B
    defects: Floats  # c
    input_slopes: Floats  # r
    input_weights: Floats  # ρ
    cost_slopes: Floats  # q
    cost_curvatures: Floats  # Q

    def charged(self, times: list[int] | slice, slopes: Floats | float, curvatures: Floats | float) -> "LinearSystem":
        """With further costs at the times with those indices."""
        cost_slopes = self.cost_slopes.copy()
        cost_slopes[times] += slopes
        cost_curvatures = self.cost_curvatures.copy()
        cost_curvatures[times] += curvatures
        return replace(self, cost_slopes=cost_slopes, cost_curvatures=cost_curvatures)


@dataclass(frozen=True)
class Room:
    """Which way each input may still change, within its limits."""

    may_fall: Flags
    may_rise: Flags


@dataclass(frozen=True)
class Regulator:
    """The best input is w = changes + gains δ. The cost from each time on is slopes·δ + ½ δᵀ curvatures δ."""

    system: LinearSystem
    changes: Floats
    gains: Floats
    closed: Floats  # A + B gains
    slopes: Floats
    curvatures: Floats

    def means(self, first: Floats) -> Floats:
        """The deviation at each time, with no noise."""
        shifts = self.system.defects + _times(self.system.inputs, self.changes)
        means = [first]
        for closed, shift in zip(self.closed, shifts, strict=True):
            means.append(_times(closed, means[-1]) + shift)
        return np.array(means)

    def covariances(self, first: Floats, early_noises: Floats, late_noises: Floats) -> Floats:
        """At each time. The noises are the covariances that are added just before each step, and just after it."""
        covariances = [first]
        for closed, early, late in zip(self.closed, early_noises, late_noises, strict=True):
            covariances.append(closed @ (covariances[-1] + early) @ closed.mT + late)
        return np.array(covariances)

    def transitions_from_start(self) -> Floats:
        """The matrix that carries the first deviation to each time."""
        found = [np.broadcast_to(np.eye(self.closed.shape[-1]), self.closed.shape[1:])]
        for closed in self.closed:
            found.append(closed @ found[-1])
        return np.array(found)

    def transitions_to(self, readings: list[tuple[int, Floats]]) -> Floats:
        """For one system, the matrix that carries a deviation from each time to the readings, which are stacked.

        A reading is a time's index, and the matrix that is applied to the state then.
        """
        rows = sum(len(matrix) for _, matrix in readings)
        found = np.zeros((len(self.slopes), rows, self.slopes.shape[1]))
        first = 0
        for j, matrix in readings:
            found[j, first : first + len(matrix)] = matrix
            first += len(matrix)
        for j in reversed(range(len(self.closed))):
            found[j] += found[j + 1] @ self.closed[j]
        return found

    def gramians(self, transitions: Floats) -> Floats:
        """The closed loop's controllability Gramian from each time on, for the readings of those `transitions_to`.

        It is how far the readings move for a slope that is added to their cost.
        """
        b = self.system.inputs
        hessians = _input_curvatures(self.system) + b.mT @ self.curvatures[1:] @ b
        effects = transitions[1:] @ b
        of_steps = effects @ _solve(hessians, effects.mT)
        of_times = np.concatenate([of_steps, np.zeros_like(of_steps[:1])])
        return np.cumsum(of_times[::-1], axis=0)[::-1]


def riccati(system: LinearSystem, room: Room | None = None) -> Regulator:
    """An input that presses on a limit is held there. An overflow gives no error, only infinities or NaN."""
    steps = len(system.transitions)
    states = system.transitions.shape[-1]
    changes = np.empty(system.input_slopes.shape)
    gains = np.empty((*changes.shape, states))
    closed = np.empty(system.transitions.shape)
    slopes = system.cost_slopes.copy()
    curvatures = system.cost_curvatures.copy()
    input_curvatures = _input_curvatures(system)
    for k in reversed(range(steps)):
        check_deadline()
        a = system.transitions[k]
        b = system.inputs[k]
        curvature = curvatures[k + 1]
        slope = slopes[k + 1, ..., None] + curvature @ system.defects[k, ..., None]

        # The cost of this step and all later ones, as a quadratic in w and δ.
        gradient = system.input_slopes[k, ..., None] + b.mT @ slope
        if room is not None:
            is_free = np.where(gradient[..., 0] > 0, room.may_fall[k], room.may_rise[k])
            b = b * is_free[..., None, :]
            gradient = gradient * is_free[..., None]
        weighted = b.mT @ curvature
        hessian = input_curvatures[k] + weighted @ b
        mixed = weighted @ a

        best = -_solve(hessian, np.concatenate([gradient, mixed], axis=-1))
        changes[k] = best[..., 0]
        gains[k] = best[..., 1:]
        closed[k] = a + b @ gains[k]
        slopes[k] += (a.mT @ slope + mixed.mT @ best[..., :1])[..., 0]
        # Joseph's form, which stays positive under round-off.
        curvatures[k] += closed[k].mT @ curvature @ closed[k] + gains[k].mT @ input_curvatures[k] @ gains[k]
    return Regulator(system, changes, gains, closed, slopes, curvatures)


def inputs_for(gramians: Floats) -> Floats:
    """A matrix B with B Bᵀ equal to each Gramian, which may be singular."""
    scales = np.sqrt(np.maximum(gramians.diagonal(0, -2, -1), 0))[..., None]  # or a state in small units would be lost
    divisors = np.where(scales > 0, scales, 1)
    sizes, directions = np.linalg.eigh(gramians / divisors / divisors.mT)
    roots: Floats = scales * directions * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    return roots


def _input_curvatures(system: LinearSystem) -> Floats:
    return system.input_weights[..., None, None] * np.eye(system.inputs.shape[-1])


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _solve(matrices: Floats, right: Floats) -> Floats:
    """By elimination, which positive matrices allow with no pivots. One singular matrix does not stop the others."""
    size = matrices.shape[-1]
    both = np.concatenate([matrices, right], axis=-1)
    for j in range(size):
        row = both[..., j, :] / both[..., j, j, None]
        both -= both[..., j, None] * row[..., None, :]
        both[..., j, :] = row
    solution = both[..., size:]
    return np.where(np.isfinite(solution), solution, 0)
