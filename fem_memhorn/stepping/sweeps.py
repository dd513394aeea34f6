"""The paper's maps B and F: a nonlinear sweep back in time, and its adjoint forward."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_memhorn.errors import SweepFailed
from fem_memhorn.geometry import break_steps, from_within
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import together
from fem_memhorn.stepping.fallbacks import BackwardSolver, ForwardSolver
from fem_memhorn.stepping.operator import Operator, Stage
from fem_memhorn.stepping.stopping import stop_if_late
from fem_memhorn.storage.history import History

# The two-stage L-stable SDIRK method: both stages take the fraction GAMMA of the step,
# and the second starts from the first one's change, EXTRAPOLATION times over.
GAMMA = 1 - math.sqrt(0.5)
EXTRAPOLATION = (1 - GAMMA) / GAMMA

type FieldReader = Callable[[float], Floats]  # gives `Stage.field` at a time


def stage_times(times: Floats) -> Floats:
    """The times at which the operator is needed, in the order of the history's rows."""
    starts = from_within(times)[:-1]
    inner = times[1:] - GAMMA * np.diff(times)
    return np.stack([starts, inner], axis=1).ravel()


class _Solved(NamedTuple):
    """A backward stage's S, and what the next stage is predicted from."""

    value: Floats
    change: Floats  # since the last sweep
    rate: Floats | float
    jacobian: Any


class _Carried(NamedTuple):
    """A forward stage's masses, and how far their rate has moved since the last sweep."""

    mass: Floats
    correction: Floats | float


class Sweeps:
    """Every method is collective, and takes and gives whole vectors.

    `history` row 2k holds S = λ log φ at times[k], and row 2k + 1 the inner stage of the step
    that ends there. `masses` row k holds each node's share of ρ = φ φ̂. A break has rows for
    both its sides, and no equation is solved across it.

    Past the deadline a sweep raises `Stopped` between two steps, and may be begun again.
    """

    def __init__(
        self,
        operator: Operator[Any],
        times: Floats,
        scratch: Path,
        options: Mapping[str, Any],
        accuracy: float,
        euler: bool,
        uses_continuation: bool = False,
        stops: Sequence[int] = (),
    ) -> None:
        """`accuracy` is the forward solves' tolerance. With `euler` all steps are first order, and keep ρ positive.

        S jumps at the breaks `stops`.
        """
        self.operator = operator
        self.times = times
        self.steps = len(times) - 1
        self._stage_times = stage_times(times)
        self._breaks = set(break_steps(times).tolist())
        self._stops = list(stops)
        self._euler_from = 0 if euler else self.steps - 1  # one backward Euler step damps the kinks of S(t1)
        self._backward = BackwardSolver(operator, options, uses_continuation)
        self._forward = ForwardSolver(operator, options, accuracy)

        # The memory of the last backward sweep, on which the forward one is linearised.
        self.history = History(2 * self.steps + 1, operator.size, scratch)
        self.remembers = False  # whether the history is whole
        self._closures = History(2 * self.steps, operator.closure_size, scratch)
        self._mismatch = 1.0
        self._field: FieldReader | None = None

        # That of the last forward sweep.
        self.masses = History(self.steps + 1, operator.size, scratch)
        self._mass_rates = History(2 * self.steps, operator.size, scratch)

    def backward(
        self,
        terminal: Floats,
        tolerance: float,
        mismatch: float = 1.0,
        rises: Sequence[Floats] = (),
        field: FieldReader | None = None,
    ) -> Floats:
        """S(t0) from S(t1) and its `rises` at the stops, storing the history. `tolerance` is in units of S."""
        self._mismatch = mismatch
        self._field = field
        is_warm = self.remembers
        self.remembers = False
        nodes = self.operator.nodes

        def solve(row: int, right: Floats, step: float, last: _Solved) -> _Solved:
            """Newton starts from the last sweep, moved as the last stage was; or else from that stage's rate."""
            before = self.history[row]
            guess = before + last.change if is_warm else right + step * last.rate
            equation = self.operator.equation_near(self.stage(row), guess, last.jacobian)
            try:
                root = self._backward.solve(equation, right, step, guess, tolerance)
            except SweepFailed as error:
                raise self._failure("backward step to", row, error) from None
            self.history[row] = root.value
            self._closures[row] = equation.closure
            return _Solved(root.value, root.value - before, (root.value - right) / step, root.jacobian)

        last = self._begin_at(2 * self.steps, terminal[nodes], None)
        for k in reversed(range(self.steps)):
            stop_if_late(self.operator.comm)
            step = self.times[k + 1] - self.times[k]
            if k in self._breaks:
                if k in self._stops:
                    rise = rises[self._stops.index(k)][nodes]
                    last = self._begin_at(2 * k, last.value + rise, last.jacobian)
                self.history[2 * k] = self.history[2 * k + 1] = last.value
            elif k >= self._euler_from:
                last = solve(2 * k, last.value, step, last)
            else:
                inner = solve(2 * k + 1, last.value, GAMMA * step, last)
                right = last.value + EXTRAPOLATION * (inner.value - last.value)
                last = solve(2 * k, right, GAMMA * step, inner)
        self._check()
        self.remembers = True
        return self.operator.whole(last.value)

    def forward(self, initial: Floats) -> Floats:
        """The nodes' masses at t1 from those at t0: the transpose of `backward`, linearised on its history."""
        last = _Carried(initial[self.operator.nodes], 0.0)
        self.masses[0] = last.mass
        for k in range(self.steps):
            stop_if_late(self.operator.comm)
            if k not in self._breaks:
                last = self._step_forward(k, last)
            self.masses[k + 1] = last.mass
        self._check()
        return self.operator.whole(last.mass)

    def stage(self, row: int) -> Stage:
        """As the last backward sweep posed it."""
        field = None if self._field is None else self._field(self._stage_times[row])
        return Stage(row, self._mismatch, field)

    def recall(self, values: Iterable[Floats]) -> None:
        """Take S at each time from a checkpoint, as the start for Newton's method."""
        for k, value in enumerate(values):
            self.history[2 * k] = value[self.operator.nodes]
            if k:
                self.history[2 * k - 1] = GAMMA * self.history[2 * k - 2] + (1 - GAMMA) * self.history[2 * k]
        self.remembers = True

    def close(self) -> None:
        self._backward.close()
        self._forward.close()

    def _begin_at(self, row: int, value: Floats, jacobian: Any) -> _Solved:
        """At t1, or where S has jumped. No rate is known there."""
        change = value - self.history[row]
        self.history[row] = value
        return _Solved(value, change, 0.0, jacobian)

    def _step_forward(self, k: int, last: _Carried) -> _Carried:
        step = self.times[k + 1] - self.times[k]
        if k >= self._euler_from:
            return self._carry(2 * k, last, step)
        outer = self._carry(2 * k, last, GAMMA * step)
        inner = self._carry(2 * k + 1, outer, GAMMA * step)
        return _Carried(outer.mass + EXTRAPOLATION * (inner.mass - outer.mass), inner.correction)

    def _carry(self, row: int, last: _Carried, step: float) -> _Carried:
        """KSP starts from the last sweep's rate, corrected as the last stage's was."""
        equation = self.operator.equation(self.stage(row), self._closures[row])
        jacobian = equation.jacobian(self.history[row])
        before = self._mass_rates[row]
        guess = last.mass + step * (before + last.correction)
        try:
            mass = self._forward.solve(jacobian, last.mass, step, guess)
        except SweepFailed as error:
            raise self._failure("forward step from", row, error) from None
        rate = (mass - last.mass) / step
        self._mass_rates[row] = rate
        return _Carried(mass, rate - before)

    def _failure(self, which: str, row: int, error: SweepFailed) -> SweepFailed:
        self._check()  # a disk error would be the real cause
        return SweepFailed(f"the {which} t = {self.times[row // 2]:.4g} failed: {error}")

    def _check(self) -> None:
        with together(self.operator.comm):
            for part in (self.history, self._closures, self.masses, self._mass_rates, self.operator):
                part.check()
