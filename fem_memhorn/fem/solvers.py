"""One implicit stage in each direction: SNES going backward, KSP going forward."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError, SweepFailed
from fem_memhorn.fem.edges import Operator

_NEWTON = {"snes_linesearch_type": "basic", "snes_max_it": 40, "snes_rtol": 0, "snes_stol": 0, "ksp_rtol": 1e-3}
_CAUTIOUS = {"snes_linesearch_type": "bt", "snes_max_it": 200}


def _iterative(operator: Operator) -> dict[str, Any]:
    options = {"ksp_type": "bcgs", "ksp_max_it": 500, "ksp_norm_type": "unpreconditioned", "ksp_pc_side": "right"}
    if operator.comm.size == 1:
        return options | {"pc_type": "ilu"}
    # With this overlap the iteration counts stay those of one rank; block Jacobi nearly triples them.
    across = (len(operator.whole_volumes) / operator.comm.size) ** (1 / operator.dim)
    overlap = {"pc_type": "asm", "pc_asm_overlap": math.ceil(across / 40), "sub_pc_type": "ilu"}
    return options | overlap | {"sub_pc_factor_mat_ordering_type": "rcm"}


def _direct(operator: Operator) -> dict[str, Any]:
    package = "petsc" if operator.comm.size == 1 else "mumps"
    return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}


@contextlib.contextmanager
def _options(prefix: str, defaults: Mapping[str, Any], chosen: Mapping[str, Any]) -> Iterator[None]:
    """Lend PETSc the options. The user's settings come first, then PETSC_OPTIONS, then our defaults."""
    database = PETSc.Options()
    before = database.getAll()
    wanted = {prefix + name: value for name, value in defaults.items() if prefix + name not in before}
    wanted |= {name: value for name, value in chosen.items() if name.startswith(prefix)}
    for name, value in wanted.items():
        database[name] = value
    try:
        yield
    except PETSc.Error as error:
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines() if "() at " not in line]
        raise InputError(f"solver.petsc_options: PETSc refuses the {prefix} options: {' '.join(lines)}") from None
    finally:
        for name in wanted:
            database.delValue(name)
            if name in before:
                database[name] = before[name]


def _reason(names: Any, code: int) -> str:
    return next((name for name, value in vars(names).items() if value == code), str(code))


class _Stage:
    """A matrix with the operator's pattern, two vectors and a solver, which `close` frees."""

    def __init__(self, operator: Operator, solver: Any, prefix: str, transposed: bool) -> None:
        self._operator, self._solver = operator, solver
        self._matrix = PETSc.Mat().create(operator.comm)
        self._matrix.setSizes(((operator.size, None), (operator.size, None)))
        self._matrix.setType("aij")
        pattern = [index.astype(PETSc.IntType) for index in (operator.rows, operator.columns)]
        self._matrix.setPreallocationCOO(*(pattern[::-1] if transposed else pattern))
        self._matrix.setValuesCOO(1.0 * (operator.rows == operator.columns))
        self._x, self._b = self._matrix.createVecs()
        solver.setOptionsPrefix(prefix)

    def close(self) -> None:
        # Left to the garbage collector, parallel PETSc objects leak their communicators.
        for part in (self._solver, self._matrix, self._x, self._b):
            part.destroy()


class LinearStage(_Stage):
    """Solves with I − step K′(S), or with its transpose, which carries mass forward.

    With no `tolerance` it factorises.
    """

    def __init__(
        self, operator: Operator, chosen: Mapping[str, Any], transposed: bool, tolerance: float | None = None
    ) -> None:
        prefix = "forward_" if transposed else "backward_"
        super().__init__(operator, PETSc.KSP().create(operator.comm), prefix, transposed)
        self._solver.setOperators(self._matrix)
        defaults = _direct(operator) if tolerance is None else _iterative(operator) | {"ksp_rtol": tolerance}
        with _options(prefix, defaults, chosen):
            self._solver.setFromOptions()
            self._solver.setInitialGuessNonzero(self._solver.getType() != "preonly")
            self._solver.setUp()
            self._solver.setUpOnBlocks()

    def set(self, entries: Floats) -> None:
        self._matrix.setValuesCOO(entries)

    def solve(self, right: Floats, guess: Floats) -> Floats:
        self._b.array_w[:], self._x.array_w[:] = right, guess
        self._solver.solve(self._b, self._x)
        if (code := self._solver.getConvergedReason()) <= 0:
            raise SweepFailed(f"KSP stopped with {_reason(PETSc.KSP.ConvergedReason, code)}")
        return self._x.array_r.copy()

    def solve_conserving(self, mass: Floats, guess: Floats) -> Floats:
        """The matrix's columns sum to one, so adding the residual conserves mass to round-off."""
        result = self.solve(mass, guess)
        self._matrix.mult(self._x, self._b)
        return result + (mass - self._b.array_r)


class NewtonStage(_Stage):
    """Solves S − step K(S) = right."""

    def __init__(self, operator: Operator, chosen: Mapping[str, Any], cautious: bool = False) -> None:
        super().__init__(operator, PETSc.SNES().create(operator.comm), "backward_", transposed=False)
        self._right, self._step = np.zeros(operator.size), 0.0
        self._own_tolerance = "backward_snes_atol" in {*chosen, *PETSc.Options().getAll()}
        self._solver.setFunction(self._residual, self._b)
        self._solver.setJacobian(self._jacobian, self._matrix)
        defaults = _NEWTON | (_direct(operator) | _CAUTIOUS if cautious else _iterative(operator))
        with _options("backward_", defaults | {"snes_divergence_tolerance": "unlimited"}, chosen):
            self._solver.setFromOptions()
            ksp = self._solver.getKSP()
            ksp.setOperators(self._matrix)
            ksp.setUp()
            ksp.setUpOnBlocks()

    def set_tolerance(self, per_node: float) -> None:
        if not self._own_tolerance:
            self._solver.setTolerances(atol=per_node * math.sqrt(len(self._operator.whole_volumes)))

    def solve(self, right: Floats, step: float, guess: Floats) -> Floats:
        self._right, self._step = right, step
        self._x.array_w[:] = guess
        self._solver.solve(None, self._x)
        if (code := self._solver.getConvergedReason()) <= 0:
            raise SweepFailed(f"SNES stopped with {_reason(PETSc.SNES.ConvergedReason, code)}")
        return self._x.array_r.copy()

    def _residual(self, _snes: Any, x: Any, out: Any) -> None:
        value = x.array_r
        out.array_w[:] = value - self._right - self._step * self._operator.rate(value)

    def _jacobian(self, _snes: Any, x: Any, matrix: Any, _preconditioner: Any) -> None:
        matrix.setValuesCOO(self._operator.implicit(x.array_r, self._step))
