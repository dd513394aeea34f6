"""One mesh with its sweeps, on as many ranks as it can use."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import SweepFailed
from fem_memhorn.fem.answer import MeshAnswer
from fem_memhorn.fem.classical import classical_recursion
from fem_memhorn.fem.edges import Channels
from fem_memhorn.fem.sweeps import Sweeps
from fem_memhorn.geometry.gradient import Gradient
from fem_memhorn.geometry.grid import Grid, Series, with_steps
from fem_memhorn.geometry.masses import node_masses
from fem_memhorn.geometry.transfer import transfer
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.parallel import Team, on_root
from fem_memhorn.planning.survey import Survey
from fem_memhorn.recursion.discretisation import Size, Successor
from fem_memhorn.recursion.objective import Ends, Objective
from fem_memhorn.recursion.search import Record
from fem_memhorn.storage.history import History

FEWEST_NODES_A_RANK = 20
NEWTON_SHARE, NEWTON_RANGE = 0.003, (1e-9, 1e-3)  # Newton need be no more exact than the iterate that it works for
BLOWN_UP = 1e6  # total mass


@dataclasses.dataclass
class Setting:
    """What all the meshes of one solve share. The planner exists on rank 0 alone."""

    comm: MPI.Comm
    problem: Problem
    settings: Settings
    survey: Survey
    lam: float
    planner: Any


class MeshLevel:
    """A `Discretisation` by monotone P1 elements."""

    def __init__(self, setting: Setting, grid: Grid, scratch: Path) -> None:
        self._setting, self._grid, self._scratch = setting, grid, scratch
        comm, problem, mesh = setting.comm, setting.problem, grid.mesh
        share = max(setting.settings.unknowns_per_rank, FEWEST_NODES_A_RANK)
        self._team = Team(comm, len(mesh.points) // share)
        self._sweeps: Any = None
        self._swept: Floats | None = None
        try:
            self._volumes = volumes = self._team.run(self._set_up)
            densities = (problem.initial, problem.target)
            initial, target = on_root(comm, lambda: [node_masses(density, mesh, volumes) for density in densities])
        except BaseException:
            self.close()
            raise
        self.ends = Ends(initial, target, problem.floor / (1 - problem.floor) * volumes / volumes.sum())
        chosen = on_root(comm, lambda: setting.planner.is_chosen(grid))
        steps = len(grid.times) - 1
        self.size = Size(mesh.dim, len(volumes), steps, self._team.size, grid.fineness, grid.pilot, grid.draft, chosen)

    def backward(self, terminal: Floats, residual: float, mismatch: float) -> Floats:
        tolerance = self._setting.lam * float(np.clip(NEWTON_SHARE * residual, *NEWTON_RANGE))
        self._swept = None
        start: Floats = self._team.run(lambda: self._sweeps.backward(terminal, tolerance, mismatch))
        self._swept = terminal if mismatch == 1 else None
        return start

    def forward(self) -> Floats:
        reached: Floats = self._team.run(lambda: self._sweeps.forward(self.ends.initial))
        if not abs(reached).sum() < BLOWN_UP:
            raise SweepFailed("the forward sweep blew up")
        return reached

    def first_epochs(self, terminal: Floats, objective: Objective, most: int) -> tuple[Floats, list[Record]]:
        traits = self._setting.survey.traits
        if not traits.matched:
            return terminal, []
        operator = self._sweeps and self._sweeps.operator
        times, travel = self._grid.times, traits.travel_cost
        return self._team.run(lambda: classical_recursion(operator, times, travel, terminal, objective, most))

    def answer(self, terminal: Floats) -> MeshAnswer:
        if self._swept is not terminal:
            self.backward(terminal, 1e-3, 1.0)
            self.forward()
        is_root, rows = self._setting.comm.rank == 0, len(self._grid.times)
        values, densities = (History(rows, len(self._volumes) * is_root, self._scratch) for _ in range(2))

        def gather() -> None:
            sweeps = self._sweeps
            for k in range(rows):
                value, mass = sweeps.operator.whole(sweeps.history[2 * k]), sweeps.operator.whole(sweeps.masses[k])
                if is_root:
                    values[k], densities[k] = value, mass / self._volumes
            values.check()
            densities.check()

        self._team.run(gather)
        gradient: Any = Gradient(self._grid.mesh, *self._sweeps.operator.stencil) if is_root else None
        problem, lam = self._setting.problem, self._setting.lam
        return MeshAnswer(problem, self._grid, lam, self.ends, self._volumes, values, densities, gradient)

    def finer(self, answer: Any, terminal: Floats, changes: list[Floats]) -> Successor | None:
        def plan() -> Successor | None:
            old, planner = self._grid, self._setting.planner
            density = Series(old.mesh, old.times, answer.densities.__getitem__)
            control = Series(old.mesh, old.times, answer.control)
            grid = planner.finer(planner.needs(old.times, density, control, old.axes), old)
            if grid is None:
                return None
            carry = transfer(old.mesh, answer.gradient, grid.mesh)
            return Successor(grid, carry(terminal), [carry(change) for change in changes])

        return on_root(self._setting.comm, plan)

    def with_steps(self, steps: int) -> Grid:
        return dataclasses.replace(self._grid, times=with_steps(self._grid.times, steps))

    def stream_history(self, consume: Callable[[Iterator[Floats]], None]) -> None:
        def stream() -> None:
            sweeps = self._sweeps
            steps = range(sweeps.steps + 1 if sweeps.remembers else 0)
            values = (sweeps.operator.whole(sweeps.history[2 * k]) for k in steps)
            try:
                if sweeps.comm.rank == 0:
                    consume(values)
            finally:
                for _ in values:  # the other ranks are still sending
                    pass

        self._team.run(stream)

    def recall_history(self, read: Callable[[int], Floats]) -> None:
        values = (on_root(self._team.comm, functools.partial(read, k)) for k in range(len(self._grid.times)))
        self._team.run(lambda: self._sweeps.recall(values))

    def close(self) -> None:
        if self._sweeps is not None:
            self._sweeps.close()
            self._sweeps = None
        self._team.close()

    def _set_up(self) -> Floats:
        setting = self._setting
        channels = Channels(setting.survey.metric, setting.survey.traits.safe_lambda)
        options = setting.settings.petsc_options
        self._sweeps = Sweeps(self._team.comm, setting.problem, self._grid, channels, self._scratch, options)
        volumes: Floats = self._sweeps.operator.whole_volumes
        return volumes
