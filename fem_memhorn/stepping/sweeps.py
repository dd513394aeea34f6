"""The paper's maps B and F: a nonlinear sweep back in time, and its adjoint forward."""

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.errors import SweepFailed
from fem_memhorn.geometry import break_steps, from_within
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import together
from fem_memhorn.stepping.operator import Operator
from fem_memhorn.stepping.solvers import LinearStage, NewtonStage
from fem_memhorn.stepping.stopping import stop_if_late
from fem_memhorn.storage.history import History

# The two-stage L-stable SDIRK method: both stages take the fraction GAMMA of the step.
GAMMA = 1 - math.sqrt(0.5)
FIRST_SHARE, LEAST_SHARE = 1 / 4, 1 / 32  # of a stage's step, in a continuation
REACH = (1 - GAMMA) / GAMMA


def stage_times(times: Floats) -> Floats:
    """The times at which the operator is needed, in the order of the history's rows."""
    return np.stack([from_within(times)[:-1], times[1:] - GAMMA * np.diff(times)], axis=1).ravel()


class Sweeps:
    """Every method is collective, and takes and gives whole vectors.

    `history` row 2k holds S = λ log φ at times[k], and row 2k + 1 the inner stage of the step
    that ends there. `masses` row k holds each node's share of ρ = φ φ̂. A break has rows for
    both its sides, and no equation is solved across it.

    Past the deadline a sweep raises `Stopped` between two steps, and may be begun again.
    """

    def __init__(
        self,
        operator: Operator,
        times: Floats,
        scratch: Path,
        options: Mapping[str, Any],
        accuracy: float,
        euler: bool,
        creeps: bool = False,
        stops: Sequence[int] = (),
    ) -> None:
        """`accuracy` is the forward solves' tolerance. With `euler` all steps are first order, and keep ρ positive.

        If it `creeps`, a stage that fails is first approached through shorter ones. S jumps at the breaks `stops`.
        """
        self._creeps = creeps
        self.operator, self.times, self._options = operator, times, options
        self.steps, self._breaks = len(times) - 1, set(break_steps(times).tolist())
        self._stops = list(stops)
        # One backward Euler step damps the kinks of S(t1).
        self._euler_from = 0 if euler else self.steps - 1
        self.history = History(2 * self.steps + 1, operator.size, scratch)
        self.masses = History(self.steps + 1, operator.size, scratch)
        self._rates = History(2 * self.steps, operator.size, scratch)  # of the masses in each stage, last epoch
        self.remembers = False
        self._mismatch = 1.0
        self._newton = NewtonStage(operator, options)
        self._transport = LinearStage(operator, options, transposed=True, tolerance=max(accuracy, 1e-12))

    def backward(
        self, terminal: Floats, tolerance: float, mismatch: float = 1.0, rises: Sequence[Floats] = ()
    ) -> Floats:
        """S(t0) from S(t1) and its `rises` at the stops, storing the history. `tolerance` is in units of S."""
        self._mismatch, self._tolerance = mismatch, tolerance
        self._newton.set_tolerance(tolerance)
        warm, self.remembers = self.remembers, False
        value = terminal[self.operator.nodes]
        change = value - self.history[2 * self.steps]
        self.history[2 * self.steps] = value
        rate: Floats | float = 0.0

        def stage(row: int, right: Floats, step: float) -> Floats:
            """Newton starts from the last sweep, moved as the stage before was; or else from that stage's rate."""
            nonlocal change, rate
            before = self.history[row]
            result = self._solve_stage(row, right, step, before + change if warm else right + step * rate)
            self.history[row], change, rate = result, result - before, (result - right) / step
            return result

        for k in reversed(range(self.steps)):
            stop_if_late(self.operator.comm)
            step = self.times[k + 1] - self.times[k]
            if k in self._breaks:
                if k in self._stops:
                    value = value + rises[self._stops.index(k)][self.operator.nodes]
                    change, rate = value - self.history[2 * k], 0.0
                self.history[2 * k] = self.history[2 * k + 1] = value
            elif k >= self._euler_from:
                value = stage(2 * k, value, step)
            else:
                inner = stage(2 * k + 1, value, GAMMA * step)
                value = stage(2 * k, value + REACH * (inner - value), GAMMA * step)
        self._check()
        self.remembers = True
        return self.operator.whole(value)

    def forward(self, initial: Floats) -> Floats:
        """The nodes' masses at t1 from those at t0: the transpose of `backward`, linearised on its history."""
        self.masses[0] = mass = initial[self.operator.nodes]
        correction: Floats | float = 0.0

        def carry(row: int, mass: Floats, step: float) -> Floats:
            """KSP starts from the last sweep's rate, corrected as the stage before was."""
            nonlocal correction
            before = self._rates[row]
            result = self._solve_forward(row, mass, step, mass + step * (before + correction))
            self._rates[row] = rate = (result - mass) / step
            correction = rate - before
            return result

        for k in range(self.steps):
            stop_if_late(self.operator.comm)
            step = self.times[k + 1] - self.times[k]
            if k in self._breaks:
                self.masses[k + 1] = mass
                continue
            if k >= self._euler_from:
                mass = carry(2 * k, mass, step)
            else:
                outer = carry(2 * k, mass, GAMMA * step)
                mass = outer + REACH * (carry(2 * k + 1, outer, GAMMA * step) - outer)
            self.masses[k + 1] = mass
        self._check()
        return self.operator.whole(mass)

    def recall(self, values: Iterable[Floats]) -> None:
        """Take S at each time from a checkpoint, as the start for Newton's method."""
        for k, value in enumerate(values):
            self.history[2 * k] = value[self.operator.nodes]
            if k:
                self.history[2 * k - 1] = GAMMA * self.history[2 * k - 2] + (1 - GAMMA) * self.history[2 * k]
        self.remembers = True

    def close(self) -> None:
        self._newton.close()
        self._transport.close()

    def _solve_stage(self, row: int, right: Floats, step: float, guess: Floats) -> Floats:
        self.operator.select(row, self._mismatch)
        try:
            return self._newton.solve(right, step, guess)
        except SweepFailed:
            pass
        try:
            return self._creep(right, step) if self._creeps else self._search(right, step)
        except SweepFailed as error:
            self._check()
            raise SweepFailed(f"the backward step to t = {self.times[row // 2]:.4g} failed: {error}") from None

    def _search(self, right: Floats, step: float) -> Floats:
        with contextlib.closing(NewtonStage(self.operator, self._options, cautious=True)) as cautious:
            cautious.set_tolerance(self._tolerance)
            return cautious.solve(right, step, right)

    def _creep(self, right: Floats, step: float) -> Floats:
        """Continuation in the step's length. At kinks of the Hamiltonian a line search stalls."""
        done, share, value = 0.0, FIRST_SHARE, right
        while done < 1:
            try:
                value, done = self._newton.solve(right, step * min(done + share, 1), value), done + share
            except SweepFailed:
                share /= 2
                if share < LEAST_SHARE:
                    return self._search(right, step)
        return value

    def _solve_forward(self, row: int, mass: Floats, step: float, guess: Floats) -> Floats:
        self.operator.select(row, self._mismatch)
        self._transport.system.load(self.history[row], step)
        try:
            return self._transport.solve_conserving(mass, guess)
        except SweepFailed:
            exact = LinearStage(self.operator, self._options, transposed=True)
        try:
            exact.system.load(self.history[row], step)
            return exact.solve_conserving(mass, mass)
        except SweepFailed as error:
            self._check()
            raise SweepFailed(f"the forward step from t = {self.times[row // 2]:.4g} failed: {error}") from None
        finally:
            exact.close()

    def _check(self) -> None:
        with together(self.operator.comm):
            for part in (self.history, self.masses, self._rates, self.operator):
                part.check()
