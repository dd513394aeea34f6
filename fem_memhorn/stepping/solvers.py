"""PETSc's solvers for one implicit stage: SNES going backward, KSP going forward."""

import contextlib
import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from fem_memhorn.errors import SweepFailed
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import is_shared
from fem_memhorn.stepping.operator import Equation, Operator, PetscOptions
from fem_memhorn.stepping.petsc_options import EXACT, SolverOptions, original_errors

BACKWARD = "backward_"
FORWARD = "forward_"
UNMEASURED_RESIDUAL = 1e-6  # relative: the most that is accepted from a solver that does not measure its own
LINEAR_SHARE = 0.5  # of Newton's tolerance; a more exact linear solve would be wasted

# Only the absolute tolerance ends Newton's method, whose residual may well rise at first.
_NEWTON: PetscOptions = {"snes_rtol": 0, "snes_stol": 0, "snes_divergence_tolerance": "unlimited"}
_FULL_STEPS: PetscOptions = {"snes_linesearch_type": "basic", "snes_max_it": 40, "ksp_rtol": 1e-2}
_LINE_SEARCH: PetscOptions = {"snes_linesearch_type": "bt", "snes_max_it": 200}


def _reason(names: Any, code: int) -> str:
    return next((name for name, value in vars(names).items() if value == code), str(code))


class _Solver[J]:
    """A matrix, two vectors and a solver, which `close` frees."""

    def __init__(self, operator: Operator[J], solver: Any, prefix: str, transposed: bool) -> None:
        self._comm = operator.comm
        self._solver = solver
        self._system = operator.system(transposed)
        self._matrix = self._system.matrix
        self._x, self._b = self._matrix.createVecs()
        self._parts = [solver, self._matrix, self._system.approximation, self._x, self._b]
        self._callers_error = sys.exception()
        solver.setOptionsPrefix(prefix)

    def close(self) -> None:
        if self._may_be_alone():
            return  # a parallel factorisation would wait for the other ranks to free it too
        # Left to the garbage collector, parallel PETSc objects leak their communicators.
        for part in self._parts:
            # A refused option can leave a vector locked. The refusal is the error to report.
            with contextlib.suppress(PETSc.Error):
                part.destroy()

    def _may_be_alone(self) -> bool:
        """Whether this rank is leaving with an error that the others may not have."""
        error = sys.exception()
        if error is None or error is self._callers_error:
            return False
        return not (isinstance(error, SweepFailed) or is_shared(error, self._comm))


class LinearSolver[J](_Solver[J]):
    """Solves with I − step K′(S), or with its transpose, which carries mass forward.

    With no `tolerance` it is the fallback, and heeds only the options with `exact_` after the prefix.
    """

    def __init__(
        self, operator: Operator[J], chosen: Mapping[str, Any], transposed: bool, tolerance: float | None = None
    ) -> None:
        prefix = FORWARD if transposed else BACKWARD
        if tolerance is None:
            prefix += EXACT
        super().__init__(operator, PETSc.KSP().create(operator.comm), prefix, transposed)
        self._solver.setOperators(self._matrix, self._system.approximation)
        self._system.attach(self._solver)
        defaults = self._system.options(exact=tolerance is None)
        if tolerance is not None:
            defaults["ksp_rtol"] = tolerance
        self._options = SolverOptions(prefix, defaults, chosen)
        with self._options.setting_up():
            self._solver.setFromOptions()
            self._solver.setInitialGuessNonzero(self._solver.getType() != "preonly")
            self._solver.setUp()
            self._solver.setUpOnBlocks()

    def load(self, jacobian: J, step: float) -> None:
        """The matrix of the solves that follow."""
        self._system.load(jacobian, step)

    def solve(self, right: Floats, guess: Floats) -> Floats:
        self._b.array_w[:] = right
        self._x.array_w[:] = guess
        with self._options.solving():
            self._solver.solve(self._b, self._x)
        if self._solver.getIterationNumber():
            self._options.warn_of_unread()
        code = self._solver.getConvergedReason()
        if code <= 0:
            raise SweepFailed(f"KSP stopped with {_reason(PETSc.KSP.ConvergedReason, code)}")
        if code == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
            self._check_residual(right)
        solution: Floats = self._x.array_r.copy()
        return solution

    def solve_conserving(self, mass: Floats, guess: Floats) -> Floats:
        """The matrix's columns sum to one, so adding the residual conserves mass to round-off."""
        solution = self.solve(mass, guess)
        return solution + self._residual(mass)

    def _check_residual(self, right: Floats) -> None:
        """`preonly` reports success after one sweep of any preconditioner."""
        size = self._norm(right)
        residual = self._norm(self._residual(right))
        if not residual <= UNMEASURED_RESIDUAL * size:
            raise SweepFailed(f"KSP left a residual of {residual:.2g} for a right side of {size:.2g}")

    def _residual(self, right: Floats) -> Floats:
        with original_errors():
            self._matrix.mult(self._x, self._b)
        residual: Floats = right - self._b.array_r
        return residual

    def _norm(self, vector: Floats) -> float:
        self._b.array_w[:] = vector
        return float(self._b.norm())


class Root[J](NamedTuple):
    """The solution of a backward stage, and K′ at Newton's last iterate."""

    value: Floats
    jacobian: J


class _Residual[J]:
    """S − right − step K(S) and its derivative, for SNES, which mostly asks for both at the same S."""

    def __init__(self, comm: MPI.Comm, equation: Equation[J], right: Floats, step: float) -> None:
        self._comm = comm
        self._equation = equation
        self._right = right
        self.step = step
        self.last: Root[J] | None = None

    def at(self, value: Floats) -> Floats:
        value = value.copy()  # SNES will overwrite its own
        rate, jacobian = self._equation.evaluate(value)
        self.last = Root(value, jacobian)
        return value - self._right - self.step * rate

    def jacobian(self, value: Floats) -> J:
        if self.last is not None and self._is_same(value, self.last.value):
            return self.last.jacobian
        return self._equation.jacobian(value.copy())

    def _is_same(self, value: Floats, other: Floats) -> bool:
        is_same = bool((value == other).all())
        return is_same if self._comm.size == 1 else bool(self._comm.allreduce(is_same, MPI.LAND))


class NewtonSolver[J](_Solver[J]):
    """Solves S − step K(S) = right. A `cautious` one searches along the line, with the fallback linear solver."""

    _residual: _Residual[J]  # of the solve under way

    def __init__(self, operator: Operator[J], chosen: Mapping[str, Any], cautious: bool = False) -> None:
        super().__init__(operator, PETSc.SNES().create(operator.comm), BACKWARD, transposed=False)
        self._whole_size = operator.whole_size
        self._is_cautious = cautious
        self._tolerance: float | None = None
        self._solver.setFunction(self._fill_residual, self._b)
        self._solver.setJacobian(self._load_jacobian, self._matrix, self._system.approximation)
        self._ksp = self._solver.getKSP()
        self._parts.insert(0, self._ksp)  # a reference of its own, which the system may keep
        self._system.attach(self._ksp)
        linear = self._system.options(exact=cautious)
        if cautious:
            self._ksp.setOptionsPrefix(BACKWARD + EXACT)
            defaults = _NEWTON | _LINE_SEARCH | {EXACT + name: value for name, value in linear.items()}
            chosen = {**chosen, BACKWARD + "snes_type": "newtonls"}
        else:
            defaults = _NEWTON | linear | _FULL_STEPS
        self._options = SolverOptions(BACKWARD, defaults, chosen)
        with self._options.setting_up():
            self._solver.setFromOptions()
            self._ksp.setOperators(self._matrix, self._system.approximation)
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()

    def solve(self, equation: Equation[J], right: Floats, step: float, guess: Floats, tolerance: float) -> Root[J]:
        """The `tolerance` is on the root mean square of the residual."""
        if tolerance != self._tolerance:
            self._set_tolerance(tolerance)
        self._residual = _Residual(self._comm, equation, right, step)
        self._x.array_w[:] = guess
        with self._options.solving():
            self._solver.solve(None, self._x)
        if self._solver.getIterationNumber() and not self._is_cautious:
            self._options.warn_of_unread()
        code = self._solver.getConvergedReason()
        if code <= 0:
            raise SweepFailed(f"SNES stopped with {_reason(PETSc.SNES.ConvergedReason, code)}")
        if code == PETSc.SNES.ConvergedReason.CONVERGED_ITS:
            self._check_residual()
        assert self._residual.last is not None
        # With the residual taken off, what Newton left does not add up over the steps.
        return Root(self._x.array_r - self._b.array_r, self._residual.last.jacobian)

    def _set_tolerance(self, per_node: float) -> None:
        self._tolerance = per_node
        if not self._options.is_chosen("snes_atol"):
            self._solver.setTolerances(atol=per_node * math.sqrt(self._whole_size))
        if not self._options.is_chosen("ksp_atol"):
            self._ksp.setTolerances(atol=LINEAR_SHARE * self._solver.atol)

    def _check_residual(self) -> None:
        """`ksponly` reports success after one step of Newton's method."""
        with original_errors():
            self._solver.computeFunction(self._x, self._b)
        residual = self._b.norm()
        if not residual <= self._solver.atol:
            raise SweepFailed(f"SNES left a residual of {residual:.2g}")

    def _fill_residual(self, _snes: Any, x: Any, out: Any) -> None:
        out.array_w[:] = self._residual.at(x.array_r)

    def _load_jacobian(self, _snes: Any, x: Any, matrix: Any, _preconditioner: Any) -> None:
        self._system.load(self._residual.jacobian(x.array_r), self._residual.step)
        if matrix != self._matrix:  # PETSc's own differences, by `snes_mf_operator`, learn their base from this
            matrix.assemble()
