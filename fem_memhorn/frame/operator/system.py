"""I − step K′(S) on a lattice, as a PETSc matrix that is never assembled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_memhorn.frame.operator import kernels
from fem_memhorn.frame.operator.preconditioner import Upwind
from fem_memhorn.frame.operator.slab import Slab
from fem_memhorn.runtime.arrays import Floats, Ints

type Derivative = tuple[Floats, int, Ints]  # a table, its run and its offsets


@dataclass
class Mixed:
    """Σ weight ∂j ∂k, over some j > k. Only the first derivative can need other ranks' nodes."""

    first: Derivative
    then: list[tuple[Floats, Derivative]]  # each with its weight

    def add(self, slab: Slab, padded: Floats, out: Floats) -> None:
        inner, _, result = slab.scratch
        kernels.apply(*self.first, padded, slab.origin, inner[slab.own], False)
        for weight, derivative in self.then:
            kernels.apply(*derivative, inner, slab.origin, result, False)
            kernels.weigh(result, weight, out, True)

    def add_transposed(self, slab: Slab, values: Floats, padded: Floats) -> None:
        _, inner, weighted = slab.scratch
        inner[slab.own] = 0
        for weight, derivative in self.then:
            kernels.weigh(values, weight, weighted, False)
            kernels.apply(*derivative, inner, slab.origin, weighted, True)
        kernels.apply(*self.first, padded, slab.origin, inner[slab.own], True)


@dataclass
class Jacobian:
    """K′: along each axis three stencils with a weight at each node, and the mixed derivatives."""

    stencils: list[Derivative]
    weights: Floats
    spacings: Floats
    mixed: list[Mixed]


class ShellSystem:
    """A `System`."""

    def __init__(self, comm: MPI.Comm, slab: Slab, linearise: Callable[[Floats], Jacobian], transposed: bool) -> None:
        self._slab, self._linearise, self._transposed = slab, linearise, transposed
        self._axes: list[tuple[Floats, int, Ints, Floats]] = []
        self._padded, self._upwind = slab.padded(), Upwind(slab.shape)
        self._mixed: list[Mixed] = []
        self._step = 0.0
        self.matrix = PETSc.Mat().createPython(((slab.size, None), (slab.size, None)), _Product(self), comm)
        self.approximation = self.matrix.setUp()

    def load(self, value: Floats, step: float) -> None:
        jacobian = self._linearise(value)
        self._axes = [(*stencils, own) for stencils, own in zip(jacobian.stencils, jacobian.weights, strict=True)]
        self._upwind.factorise(jacobian.weights, jacobian.spacings, step, self._transposed)
        self._mixed, self._step = jacobian.mixed, step

    def options(self, exact: bool) -> dict[str, Any]:
        common = {"ksp_norm_type": "unpreconditioned", "ksp_pc_side": "right"}
        if exact:
            return common | {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_max_it": 300, "ksp_rtol": 1e-7}
        return common | {"ksp_type": "bcgs", "ksp_max_it": 150}

    def attach(self, ksp: Any) -> None:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Preconditioner(self._upwind))

    def multiply(self, values: Floats, out: Floats) -> None:
        slab, padded = self._slab, self._padded
        if self._transposed:
            padded[slab.own] = values
            np.multiply(values, -self._step, out=out)
            for axis in self._axes:
                kernels.multiply(*axis, padded, slab.origin, out, True)
            for term in self._mixed:
                term.add_transposed(slab, out, padded)
            slab.collect(padded)
            out[:] = padded[slab.own]
        else:
            np.multiply(values, -self._step, out=out)
            slab.spread(out, padded)
            out[:] = values
            for axis in self._axes:
                kernels.multiply(*axis, padded, slab.origin, out, False)
            for term in self._mixed:
                term.add(slab, padded, out)


class _Product:
    def __init__(self, system: ShellSystem) -> None:
        self._multiply = system.multiply

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        self._multiply(x.array_r, y.array_w)


class _Preconditioner:
    def __init__(self, upwind: Upwind) -> None:
        self._solve = upwind.solve

    def apply(self, _pc: Any, x: Any, y: Any) -> None:
        self._solve(x.array_r, y.array_w)
