"""I − step K′(S) on a lattice, as a PETSc matrix that is never assembled."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from fem_memhorn.frame.operator.differences import Differencer, Jacobian
from fem_memhorn.frame.operator.preconditioner import Upwind
from fem_memhorn.frame.operator.slab import Slab
from fem_memhorn.stepping.operator import PetscOptions


class ShellSystem:
    """A `System`. It is the identity until it is loaded."""

    def __init__(self, comm: MPI.Comm, slab: Slab, transposed: bool) -> None:
        self._transposed = transposed
        self._product = _Product(slab, transposed)
        self._upwind = Upwind(slab.shape)
        rows = (slab.size, None)
        self.matrix = PETSc.Mat().createPython((rows, rows), self._product, comm)
        self.approximation = self.matrix.setUp()

    def load(self, jacobian: Jacobian, step: float) -> None:
        self._product.jacobian = jacobian
        self._product.step = step
        self._upwind.factorise(jacobian.weights, jacobian.spacings, step, self._transposed)

    def options(self, exact: bool) -> PetscOptions:
        common: PetscOptions = {"ksp_norm_type": "unpreconditioned", "ksp_pc_side": "right"}
        if exact:
            return common | {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_max_it": 300, "ksp_rtol": 1e-7}
        return common | {"ksp_type": "bcgs", "ksp_max_it": 150}

    def attach(self, ksp: Any) -> None:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Preconditioner(self._upwind))


class _Product:
    """What PETSc calls for the matrix."""

    def __init__(self, slab: Slab, transposed: bool) -> None:
        differencer = Differencer(slab)
        self._multiply = differencer.multiply_transposed if transposed else differencer.multiply
        self.jacobian: Jacobian | None = None
        self.step = 0.0

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        if self.jacobian is None:
            x.copy(y)
        else:
            self._multiply(self.jacobian, self.step, x.array_r, y.array_w)


class _Preconditioner:
    """What PETSc calls for the preconditioner."""

    def __init__(self, upwind: Upwind) -> None:
        self._solve = upwind.solve

    def apply(self, _pc: Any, x: Any, y: Any) -> None:
        self._solve(x.array_r, y.array_w)
