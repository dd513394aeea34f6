"""The backward equation on a mesh at one stage."""

from typing import NamedTuple

import numpy as np

from fem_memhorn.mesh.operator.assembly import Assembler, FormData
from fem_memhorn.mesh.operator.unknowns import Unknowns
from fem_memhorn.runtime.arrays import Floats


class Equation(NamedTuple):
    """K(S) = H(S) / volume − q, as a `stepping.Equation`. Every method is collective."""

    unknowns: Unknowns
    assembler: Assembler
    data: FormData
    cost: Floats  # q

    @property
    def closure(self) -> Floats:
        """A mesh has walls all round, and takes nothing as given."""
        return np.empty(0)

    def rate(self, value: Floats) -> Floats:
        sums = self.assembler.vector(self.data, self.unknowns.with_ghosts(value))
        return self.unknowns.summed(sums) / self.unknowns.volumes - self.cost

    def evaluate(self, value: Floats) -> "tuple[Floats, Jacobian]":
        return self.rate(value), self.jacobian(value)

    def jacobian(self, value: Floats) -> "Jacobian":
        return Jacobian(self, value)


class Jacobian(NamedTuple):
    """K′(S) − decay q. It is assembled only on demand, since Newton's last iterate needs none."""

    equation: Equation
    value: Floats
    decay: float = 0.0

    def entries(self, step: float) -> Floats:
        """Of I − step times this, at the unknowns' `rows` and `columns`. Collective."""
        equation = self.equation
        unknowns = equation.unknowns
        row_scales = -step * unknowns.inverse_local_volumes
        entries = equation.assembler.matrix(equation.data, unknowns.with_ghosts(self.value), row_scales)
        entries[: unknowns.size] += 1 + step * self.decay * equation.cost if self.decay else 1
        return entries
