"""The mesh operator's Jacobian as an assembled PETSc matrix, and the solvers that suit it."""

import math
from typing import Any

from petsc4py import PETSc

from fem_memhorn.mesh.operator.equation import Jacobian
from fem_memhorn.mesh.operator.unknowns import Unknowns
from fem_memhorn.stepping.operator import PetscOptions

STEP_CHANGE = 0.3  # a factorisation serves steps that differ by this share
FILL_FROM = 25_000  # unknowns, with two states; from there on ILU(2) saves more iterations than it costs
NODES_PER_OVERLAP = 40  # across a rank's part. Then iterations stay those of one rank; block Jacobi nearly triples them


class AssembledSystem:
    """A `System` for an `Operator` on a mesh."""

    def __init__(self, unknowns: Unknowns, transposed: bool) -> None:
        self._unknowns = unknowns
        self.matrix = PETSc.Mat().create(unknowns.comm)
        self.matrix.setSizes(((unknowns.size, None), (unknowns.size, None)))
        self.matrix.setType("aij")
        pattern = [index.astype(PETSc.IntType) for index in (unknowns.rows, unknowns.columns)]
        self.matrix.setPreallocationCOO(*(pattern[::-1] if transposed else pattern))
        self.matrix.setValuesCOO(1.0 * (unknowns.rows == unknowns.columns))
        self.approximation = self.matrix.copy()
        self._fill = 2 if unknowns.dim == 2 and unknowns.whole_size >= FILL_FROM else 0
        self._ksp: Any = None
        self._factorised_step = 0.0

    def load(self, jacobian: Jacobian, step: float) -> None:
        self.matrix.setValuesCOO(jacobian.entries(step))
        if self._is_stale(step):
            self.matrix.copy(self.approximation, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._factorised_step = step

    def options(self, exact: bool) -> PetscOptions:
        return self._direct() if exact else self._iterative()

    def attach(self, ksp: Any) -> None:
        self._ksp = ksp

    def _is_stale(self, step: float) -> bool:
        """A factorisation costs as much as a few iterations, so it is kept while the solves take no more."""
        if self._ksp is None or not abs(step - self._factorised_step) < STEP_CHANGE * step:
            return True
        factorisation_cost = 2 * (1 + self._fill)
        return bool(self._ksp.getIterationNumber() > factorisation_cost or self._ksp.getType() == "preonly")

    def _iterative(self) -> PetscOptions:
        unknowns = self._unknowns
        options: PetscOptions = {
            "ksp_type": "bcgs",
            "ksp_max_it": 500,
            "ksp_norm_type": "unpreconditioned",
            "ksp_pc_side": "right",
        }
        if unknowns.comm.size == 1:
            return options | {"pc_type": "ilu", "pc_factor_levels": self._fill}
        across = (unknowns.whole_size / unknowns.comm.size) ** (1 / unknowns.dim)
        return options | {
            "pc_type": "asm",
            "pc_asm_overlap": math.ceil(across / NODES_PER_OVERLAP),
            "sub_pc_type": "ilu",
            "sub_pc_factor_mat_ordering_type": "rcm",
            "sub_pc_factor_levels": self._fill,
        }

    def _direct(self) -> PetscOptions:
        if self._unknowns.comm.size == 1:
            return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
        for package in ("mumps", "superlu_dist"):
            if PETSc.Sys.hasExternalPackage(package):
                return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
        return {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "lu"}
