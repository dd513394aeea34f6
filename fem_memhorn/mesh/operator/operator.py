"""What the edges' and the cells' forms share of the backward equation, as −∂t S = K(t, S) at the nodes."""

import abc
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_memhorn.mesh.geometry.cells import NodalCoefficients
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.operator.assembly import Assembler, FormData
from fem_memhorn.mesh.operator.equation import Equation, Jacobian
from fem_memhorn.mesh.operator.system import AssembledSystem
from fem_memhorn.mesh.operator.unknowns import Unknowns
from fem_memhorn.model import Coefficient, Problem
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.parallel import together
from fem_memhorn.stepping.memo import LastResult
from fem_memhorn.stepping.operator import Stage
from fem_memhorn.storage.history import History
from fem_memhorn.survey import Jumps


class Table:
    """A row for each stage, or just one for them all if none of some coefficients changes."""

    def __init__(self, stage_times: Floats, parts: Sequence[Coefficient], width: int, scratch: Path) -> None:
        self.varies = any("t" in part.symbols for part in parts)
        self.times = stage_times if self.varies else stage_times[:1]
        self._rows = History(len(self.times), width, scratch)

    def fill(self, comm: MPI.Comm, read: Callable[[float], Floats]) -> None:
        """Collective, though `read` must not be."""
        with together(comm):
            for row, t in enumerate(self.times):
                self[row] = read(t)

    def __setitem__(self, row: int, values: Floats) -> None:
        self._rows[row] = values.ravel()

    def __getitem__(self, row: int) -> Floats:
        return self._rows[row if self.varies else 0]

    def check(self) -> None:
        self._rows.check()


def cost_table(problem: Problem, jumps: Jumps, mesh: Mesh, unknowns: Unknowns, times: Floats, scratch: Path) -> Table:
    """The state cost at this rank's own nodes. Collective."""
    read = NodalCoefficients(problem, jumps, mesh, unknowns.nodes)
    table = Table(times, [problem.state_cost], unknowns.size, scratch)
    table.fill(unknowns.comm, lambda t: np.broadcast_to(read(problem.state_cost, t), unknowns.size))
    return table


class Operator(abc.ABC):
    """A `stepping.Operator`. Every method is collective."""

    closure_size = 0
    whole_volumes: Floats
    stencil: tuple[Ints, Floats]  # on rank 0, every edge and its weight in a `Gradient`

    def __init__(self, unknowns: Unknowns, assembler: Assembler, costs: Table, tables: Sequence[Table]) -> None:
        """The `tables` are those that `_form_data` reads."""
        self.comm = unknowns.comm
        self.size = unknowns.size
        self.whole_size = unknowns.whole_size
        self.nodes = unknowns.nodes
        self._unknowns = unknowns
        self._assembler = assembler
        self._costs = costs
        self._tables = tables
        self._form_varies = any(table.varies for table in tables)
        self.varies = self._form_varies or costs.varies
        self._last_data = LastResult[tuple[int, float], FormData]()

    def equation(self, stage: Stage, closure: Floats | None = None) -> Equation:
        row = stage.row if self._form_varies else 0
        data = self._last_data.get((row, stage.mismatch), lambda key: self._form_data(*key))
        cost = self._costs[stage.row]
        if stage.field is not None:
            cost = cost + stage.field[0, self.nodes]
            if len(stage.field) > 1:
                data = self._with_drift(data, stage.row, stage.field[1:].T)
        return Equation(self._unknowns, self._assembler, data, cost)

    def equation_near(self, stage: Stage, guess: Floats, before: Jacobian | None) -> Equation:
        return self.equation(stage)

    def system(self, transposed: bool) -> AssembledSystem:
        return AssembledSystem(self._unknowns, transposed)

    def whole(self, part: Floats) -> Floats:
        return self._unknowns.whole(part)

    def check(self) -> None:
        for table in (self._costs, *self._tables):
            table.check()

    @abc.abstractmethod
    def upwinding(self, stage: Stage, value: Floats, masses: Floats) -> float:
        """This rank's share of the rate at which the added diffusion raises the cost."""

    @abc.abstractmethod
    def _form_data(self, row: int, mismatch: float) -> FormData: ...

    @abc.abstractmethod
    def _with_drift(self, data: FormData, row: int, drift: Floats) -> FormData:
        """With a further drift, from its values at all the nodes."""
