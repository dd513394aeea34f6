"""One grid with its sweeps, on as many ranks as it can use."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import SweepFailed
from fem_memhorn.fem.edges import Channels
from fem_memhorn.fem.sweeps import Sweeps
from fem_memhorn.geometry.gradient import Gradient
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.geometry.masses import node_masses
from fem_memhorn.history import History
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.parallel import on_root, together
from fem_memhorn.solver.objective import Objective

FEWEST_NODES_A_RANK = 20


@dataclass
class Trajectory:
    """The last epoch's S and ρ at each time, whole, on rank 0."""

    problem: Problem
    grid: Grid
    values: History
    densities: History
    gradient: Gradient

    def control(self, k: int) -> Floats:
        """u = R⁻¹ gᵀ ∇S."""
        gain = self.problem.gain(self.grid.times[k], self.grid.mesh.points)
        return np.einsum("kij,kj->ki", gain, self.gradient(self.values[k]))


class Level:
    """Every method is collective over all ranks; those that the mesh cannot use only wait."""

    def __init__(
        self,
        comm: MPI.Comm,
        problem: Problem,
        settings: Settings,
        grid: Grid,
        channels: Channels,
        lam: float,
        scratch: Path,
    ) -> None:
        self._comm, self._problem, self._scratch = comm, problem, scratch
        self.grid, self.lam, self.mismatch = grid, lam, 1.0
        mesh = grid.mesh
        self.ranks = min(max(len(mesh.points) // max(settings.unknowns_per_rank, FEWEST_NODES_A_RANK), 1), comm.size)
        self._team = comm.Split(0 if comm.rank < self.ranks else MPI.UNDEFINED)
        self._sweeps: Sweeps | None = None
        self._swept: Floats | None = None
        try:
            with together(comm):
                if comm.rank < self.ranks:
                    self._sweeps = Sweeps(self._team, problem, grid, channels, scratch, settings.petsc_options)
            self.volumes: Floats = self.run(lambda sweeps: sweeps.operator.whole_volumes)
            densities = (problem.initial, problem.target)
            self.initial, self.target = on_root(comm, lambda: [node_masses(d, mesh, self.volumes) for d in densities])
        except BaseException:
            self.close()
            raise

    def run[T](self, work: Callable[[Sweeps], T]) -> T:
        """Do collective work on the sweeps, and give its result or its error to the waiting ranks too."""
        result: Any = None
        with together(self._comm):
            if self._sweeps is not None:
                result = work(self._sweeps)
        return self._comm.bcast(result) if self.ranks < self._comm.size else result

    def objective(self, penalty: float) -> Objective:
        floor = self._problem.floor / (1 - self._problem.floor) * self.volumes / self.volumes.sum()
        return Objective(self.initial, self.target, floor, self.lam, penalty)

    def backward(self, terminal: Floats, residual: float) -> Floats:
        # Newton need be no more exact than the iterate that it works for.
        tolerance = self.lam * float(np.clip(0.003 * residual, 1e-9, 1e-3))
        self._swept = None
        start = self.run(lambda sweeps: sweeps.backward(terminal, tolerance, self.mismatch))
        self._swept = terminal
        return start

    def forward(self) -> Floats:
        reached = self.run(lambda sweeps: sweeps.forward(self.initial))
        if not abs(reached).sum() < 1e6:
            raise SweepFailed("the forward sweep blew up")
        return reached

    def stream_history(self, consume: Callable[[Iterator[Floats]], None]) -> None:
        """Pass S at each time to `consume` on rank 0, one time after another."""

        def stream(sweeps: Sweeps) -> None:
            steps = range(sweeps.steps + 1 if sweeps.remembers else 0)
            values = (sweeps.operator.whole(sweeps.history[2 * k]) for k in steps)
            try:
                if self._comm.rank == 0:
                    consume(values)
            finally:
                for _ in values:  # the other ranks are still sending
                    pass

        self.run(stream)

    def recall_history(self, read: Callable[[int], Floats]) -> None:
        """Take S at each time from `read`, which is called on rank 0."""
        steps = range(len(self.grid.times))
        self.run(lambda sweeps: sweeps.recall(on_root(sweeps.comm, functools.partial(read, k)) for k in steps))

    def trajectory(self, terminal: Floats) -> Trajectory:
        """The path that S(t1) = `terminal` leads to. Only rank 0 may read it."""
        if self._swept is not terminal:
            self.backward(terminal, 1e-3)
            self.forward()
        root, rows = self._comm.rank == 0, len(self.grid.times)
        values, densities = (History(rows, len(self.volumes) * root, self._scratch) for _ in range(2))

        def gather(sweeps: Sweeps) -> None:
            for k in range(rows):
                value, mass = map(sweeps.operator.whole, (sweeps.history[2 * k], sweeps.masses[k]))
                if root:
                    values[k], densities[k] = value, mass / self.volumes
            values.check()
            densities.check()

        self.run(gather)
        gradient: Any = None
        if root and self._sweeps is not None:
            gradient = Gradient(self.grid.mesh, *self._sweeps.operator.stencil)
        return Trajectory(self._problem, self.grid, values, densities, gradient)

    def close(self) -> None:
        if self._sweeps is not None:
            self._sweeps.close()
            self._sweeps = None
        if self._team != MPI.COMM_NULL:
            self._team.Free()
