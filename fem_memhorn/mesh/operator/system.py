"""The mesh operator's Jacobian as an assembled PETSc matrix, and the solvers that suit it."""

import math
from typing import Any

from petsc4py import PETSc

from fem_memhorn.runtime.arrays import Floats

STEP_CHANGE, OLDEST = 0.3, 6  # a factorisation serves steps that differ by this share, and this many matrices
FILL_FROM = 25_000  # unknowns, with two states; from there on ILU(2) saves more iterations than it costs


class AssembledSystem:
    """A `System` for an `Operator` on a mesh."""

    def __init__(self, operator: Any, transposed: bool) -> None:
        self._operator = operator
        self.matrix = PETSc.Mat().create(operator.comm)
        self.matrix.setSizes(((operator.size, None), (operator.size, None)))
        self.matrix.setType("aij")
        pattern = [index.astype(PETSc.IntType) for index in (operator.rows, operator.columns)]
        self.matrix.setPreallocationCOO(*(pattern[::-1] if transposed else pattern))
        self.matrix.setValuesCOO(1.0 * (operator.rows == operator.columns))
        self.approximation = self.matrix.copy()
        self._fill = 2 if operator.dim == 2 and operator.whole_size >= FILL_FROM else 0
        self._ksp: Any = None
        self._age, self._factorised_step = 0, 0.0

    def load(self, value: Floats, step: float, decay: float = 0.0) -> None:
        self.matrix.setValuesCOO(self._operator.implicit(value, step, decay))
        self._age += 1
        if self._is_stale(step):
            self.matrix.copy(self.approximation, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._age, self._factorised_step = 0, step

    def options(self, exact: bool) -> dict[str, Any]:
        return self._direct() if exact else self._iterative()

    def attach(self, ksp: Any) -> None:
        self._ksp = ksp

    def _is_stale(self, step: float) -> bool:
        """A factorisation costs as much as a few iterations, so it is kept while the solves take no more."""
        is_alike = abs(step - self._factorised_step) < STEP_CHANGE * step and self._age < OLDEST
        return not is_alike or self._ksp.getIterationNumber() > 2 + 2 * self._fill or self._ksp.getType() == "preonly"

    def _iterative(self) -> dict[str, Any]:
        operator = self._operator
        options = {"ksp_type": "bcgs", "ksp_max_it": 500, "ksp_norm_type": "unpreconditioned", "ksp_pc_side": "right"}
        if operator.comm.size == 1:
            return options | {"pc_type": "ilu", "pc_factor_levels": self._fill}
        # With this overlap the iteration counts stay those of one rank; block Jacobi nearly triples them.
        across = (operator.whole_size / operator.comm.size) ** (1 / operator.dim)
        overlap = {"pc_type": "asm", "pc_asm_overlap": math.ceil(across / 40), "sub_pc_type": "ilu"}
        return options | overlap | {"sub_pc_factor_mat_ordering_type": "rcm", "sub_pc_factor_levels": self._fill}

    def _direct(self) -> dict[str, Any]:
        if self._operator.comm.size == 1:
            return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
        for package in ("mumps", "superlu_dist"):
            if PETSc.Sys.hasExternalPackage(package):
                return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
        return {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "lu"}
