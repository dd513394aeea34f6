"""Solving one stage by the quick way first, and then by safer ones. Every method is collective."""

import contextlib
from collections.abc import Mapping
from typing import Any

from fem_memhorn.errors import SweepFailed
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.stepping.operator import Equation, Operator
from fem_memhorn.stepping.solvers import LinearSolver, NewtonSolver, Root

# Of a stage's step: how far a continuation goes at a time, at first and at the least.
FIRST_SHARE = 1 / 4
LEAST_SHARE = 1 / 32
FINEST_ACCURACY = 1e-12  # round-off keeps a Krylov method from a smaller relative residual


class BackwardSolver[J]:
    """Newton's method with full steps; then a continuation, if it is wanted; then a line search."""

    def __init__(self, operator: Operator[J], options: Mapping[str, Any], uses_continuation: bool) -> None:
        self._operator = operator
        self._options = options
        self._uses_continuation = uses_continuation
        self._newton = NewtonSolver(operator, options)

    def solve(self, equation: Equation[J], right: Floats, step: float, guess: Floats, tolerance: float) -> Root[J]:
        with contextlib.suppress(SweepFailed):
            return self._newton.solve(equation, right, step, guess, tolerance)
        if self._uses_continuation:
            with contextlib.suppress(SweepFailed):
                return self._continue(equation, right, step, tolerance)
        with contextlib.closing(NewtonSolver(self._operator, self._options, cautious=True)) as cautious:
            return cautious.solve(equation, right, step, right, tolerance)

    def close(self) -> None:
        self._newton.close()

    def _continue(self, equation: Equation[J], right: Floats, step: float, tolerance: float) -> Root[J]:
        """Approach the stage through shorter ones. At kinks of the Hamiltonian a line search stalls."""
        done = 0.0
        share = FIRST_SHARE
        guess = right
        while True:
            aim = min(done + share, 1)
            try:
                root = self._newton.solve(equation, right, aim * step, guess, tolerance)
            except SweepFailed:
                share /= 2
                if share < LEAST_SHARE:
                    raise
                continue
            if aim == 1:
                return root
            done = aim
            guess = root.value


class ForwardSolver[J]:
    """An iterative solve to that relative `accuracy`, and then the exact one."""

    def __init__(self, operator: Operator[J], options: Mapping[str, Any], accuracy: float) -> None:
        self._operator = operator
        self._options = options
        self._iterative = LinearSolver(operator, options, transposed=True, tolerance=max(accuracy, FINEST_ACCURACY))

    def solve(self, jacobian: J, mass: Floats, step: float, guess: Floats) -> Floats:
        self._iterative.load(jacobian, step)
        with contextlib.suppress(SweepFailed):
            return self._iterative.solve_conserving(mass, guess)
        with contextlib.closing(LinearSolver(self._operator, self._options, transposed=True)) as exact:
            exact.load(jacobian, step)
            return exact.solve_conserving(mass, mass)

    def close(self) -> None:
        self._iterative.close()
