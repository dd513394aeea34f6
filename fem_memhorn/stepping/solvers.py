"""One implicit stage in each direction: SNES going backward, KSP going forward."""

import contextlib
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_memhorn.errors import SweepFailed
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import is_shared
from fem_memhorn.stepping.operator import Operator
from fem_memhorn.stepping.petsc_options import EXACT, SolverOptions, original_errors

_NEWTON = {"snes_linesearch_type": "basic", "snes_max_it": 40, "snes_rtol": 0, "snes_stol": 0}
_NEWTON |= {"snes_divergence_tolerance": "unlimited"}
_CAUTIOUS = {"snes_linesearch_type": "bt", "snes_max_it": 200}
# The largest relative residual accepted from a solver that does not measure its own.
UNMEASURED_RESIDUAL = 1e-6
LINEAR_SHARE = 0.5  # of Newton's tolerance; a more exact linear solve would be wasted


def _reason(names: Any, code: int) -> str:
    return next((name for name, value in vars(names).items() if value == code), str(code))


class _Stage:
    """A matrix, two vectors and a solver, which `close` frees."""

    def __init__(self, operator: Operator, solver: Any, prefix: str, transposed: bool) -> None:
        self._operator, self._solver = operator, solver
        self.system: Any = operator.system(transposed)
        self._matrix = self.system.matrix
        self._x, self._b = self._matrix.createVecs()
        self._parts = [solver, self._matrix, self.system.approximation, self._x, self._b]
        self._callers_error = sys.exception()
        solver.setOptionsPrefix(prefix)

    def close(self) -> None:
        error, comm = sys.exception(), self._operator.comm
        if error not in (None, self._callers_error) and not (isinstance(error, SweepFailed) or is_shared(error, comm)):
            return  # this rank may be alone, and a parallel factorisation would wait for the others to free it too
        # Left to the garbage collector, parallel PETSc objects leak their communicators.
        for part in self._parts:
            # A refused option can leave a vector locked. The refusal is the error to report.
            with contextlib.suppress(PETSc.Error):
                part.destroy()


class LinearStage(_Stage):
    """Solves with I − step K′(S), or with its transpose, which carries mass forward.

    With no `tolerance` it is the fallback, and heeds only the options with `exact_` after the prefix.
    """

    def __init__(
        self, operator: Operator, chosen: Mapping[str, Any], transposed: bool, tolerance: float | None = None
    ) -> None:
        prefix = "forward_" if transposed else "backward_"
        if tolerance is None:
            prefix += EXACT
        super().__init__(operator, PETSc.KSP().create(operator.comm), prefix, transposed)
        self._solver.setOperators(self._matrix, self.system.approximation)
        self.system.attach(self._solver)
        defaults = self.system.options(exact=tolerance is None) | ({"ksp_rtol": tolerance} if tolerance else {})
        self._options = SolverOptions(prefix, defaults, chosen)
        with self._options.setting_up():
            self._solver.setFromOptions()
            self._solver.setInitialGuessNonzero(self._solver.getType() != "preonly")
            self._solver.setUp()
            self._solver.setUpOnBlocks()

    def solve(self, right: Floats, guess: Floats) -> Floats:
        self._b.array_w[:], self._x.array_w[:] = right, guess
        with self._options.solving():
            self._solver.solve(self._b, self._x)
        if self._solver.getIterationNumber():
            self._options.warn_of_unread()
        if (code := self._solver.getConvergedReason()) <= 0:
            raise SweepFailed(f"KSP stopped with {_reason(PETSc.KSP.ConvergedReason, code)}")
        if code == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
            self._check_residual(right)
        return self._x.array_r.copy()

    def _check_residual(self, right: Floats) -> None:
        """`preonly` reports success after one sweep of any preconditioner."""
        size = self._b.norm()
        self._multiply()
        self._b.array[:] -= right
        if not (residual := self._b.norm()) <= UNMEASURED_RESIDUAL * size:
            raise SweepFailed(f"KSP left a residual of {residual:.2g} for a right side of {size:.2g}")

    def solve_conserving(self, mass: Floats, guess: Floats) -> Floats:
        """The matrix's columns sum to one, so adding the residual conserves mass to round-off."""
        result = self.solve(mass, guess)
        self._multiply()
        return result + (mass - self._b.array_r)

    def _multiply(self) -> None:
        with original_errors():
            self._matrix.mult(self._x, self._b)


class NewtonStage(_Stage):
    """Solves S − step K(S) = right. A `cautious` one searches along the line, with the fallback solver."""

    def __init__(self, operator: Operator, chosen: Mapping[str, Any], cautious: bool = False) -> None:
        super().__init__(operator, PETSc.SNES().create(operator.comm), "backward_", transposed=False)
        self._right, self._step = np.zeros(operator.size), 0.0
        self._solver.setFunction(self._residual, self._b)
        self._solver.setJacobian(self._jacobian, self._matrix, self.system.approximation)
        ksp = self._ksp = self._solver.getKSP()
        self._parts.insert(0, ksp)  # a reference of its own, which the system may keep
        self.system.attach(ksp)
        self._cautious = cautious
        if cautious:
            ksp.setOptionsPrefix("backward_" + EXACT)
            exact = {EXACT + name: value for name, value in self.system.options(exact=True).items()}
            defaults = _NEWTON | _CAUTIOUS | exact
            chosen = {**chosen, "backward_snes_type": "newtonls"}
        else:
            defaults = _NEWTON | self.system.options(exact=False) | {"ksp_rtol": 1e-2}
        self._options = SolverOptions("backward_", defaults, chosen)
        with self._options.setting_up():
            self._solver.setFromOptions()
            ksp.setOperators(self._matrix, self.system.approximation)
            ksp.setUp()
            ksp.setUpOnBlocks()

    def set_tolerance(self, per_node: float) -> None:
        if not self._options.is_chosen("snes_atol"):
            self._solver.setTolerances(atol=per_node * math.sqrt(self._operator.whole_size))
        if not self._options.is_chosen("ksp_atol"):
            self._ksp.setTolerances(atol=LINEAR_SHARE * self._solver.getTolerances()[1])

    def solve(self, right: Floats, step: float, guess: Floats) -> Floats:
        self._right, self._step = right, step
        self._x.array_w[:] = guess
        with self._options.solving():
            self._solver.solve(None, self._x)
        if self._solver.getIterationNumber() and not self._cautious:
            self._options.warn_of_unread()
        if (code := self._solver.getConvergedReason()) <= 0:
            raise SweepFailed(f"SNES stopped with {_reason(PETSc.SNES.ConvergedReason, code)}")
        if code == PETSc.SNES.ConvergedReason.CONVERGED_ITS:
            self._check_residual()
        # With the residual taken off, what Newton left does not add up over the steps.
        return self._x.array_r - self._b.array_r

    def _check_residual(self) -> None:
        """`ksponly` reports success after one step of Newton's method."""
        with original_errors():
            self._solver.computeFunction(self._x, self._b)
        _, tolerance, *_ = self._solver.getTolerances()
        if not (residual := self._b.norm()) <= tolerance:
            raise SweepFailed(f"SNES left a residual of {residual:.2g}")

    def _residual(self, _snes: Any, x: Any, out: Any) -> None:
        value = x.array_r
        out.array_w[:] = value - self._right - self._step * self._operator.rate(value)

    def _jacobian(self, _snes: Any, x: Any, matrix: Any, _preconditioner: Any) -> None:
        self.system.load(x.array_r, self._step)
        if matrix != self._matrix:  # PETSc's own differences, by `snes_mf_operator`, learn their base from this
            matrix.assemble()
