"""One mesh with its sweeps."""

import dataclasses
from functools import cached_property

import numpy as np

from fem_memhorn.geometry import dual_lengths, step_count
from fem_memhorn.mesh.answer import MeshAnswer
from fem_memhorn.mesh.ends import MeshCondition, MeshTransfer, mesh_conditions, mesh_ends
from fem_memhorn.mesh.geometry.cells import HatCells
from fem_memhorn.mesh.geometry.gradient import Gradient
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.operator.cells import CellOperator
from fem_memhorn.mesh.operator.classical import classical_recursion
from fem_memhorn.mesh.operator.edges import EdgeOperator
from fem_memhorn.mesh.operator.operator import Operator
from fem_memhorn.mesh.planning.planner import UNKNOWNS, Planner
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.recursion.discretisation import ErrorModel, Robustness, Size, Successor
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.recursion.objective import Objective
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.stepping.level import Context, SweptLevel
from fem_memhorn.stepping.sweeps import Sweeps, stage_times
from fem_memhorn.storage.history import History
from fem_memhorn.survey import cliff_cost, with_more_steps

FEWEST_NODES_A_RANK = 20
# The usual error of the next order at fineness 1: the fourth if the problem is smooth, or else the second.
# On a lattice, and on graded tetrahedra.
FOURTH_ORDER, SECOND_ORDER = {False: 3.4, True: 0.03}, {False: 0.15, True: 0.012}
MOST_DAMPING = 2  # doublings of Galerkin's added diffusion, by when it outweighs any drift
TAIL_RIPPLES = 0.5  # of the tolerance; Galerkin's lie in the far tails, where they hardly touch the cost
ACCURACY = 1e-6  # of the forward solves; tails matter down to the floor, so it is at most a hundredth of that


class MeshLevel(SweptLevel[Context[MeshSurvey, Planner], MeshGrid, MeshAnswer]):
    """A `Discretisation` by monotone P1 elements."""

    _operator: Operator  # on the team's ranks alone

    def bias(self) -> float:
        context, traits = self._context, self._context.traits
        if cliffs := self._at_cliffs():
            problem, lam, cells = context.problem, traits.safe_lambda, HatCells(self._grid.mesh)
            costs = (cliff_cost(problem, condition, lam, cells, masses.clip(0)) for condition, masses in cliffs)
            return on_root(context.comm, lambda: sum(costs))
        if not traits.smooth:  # at a cliff in S it is no small term, and cannot be done without
            return 0.0

        def measure() -> float:
            sweeps, total = self._sweeps, 0.0
            for k, duration in enumerate(dual_lengths(self._times)[:-1]):
                self._operator.select(2 * k)
                total += duration * self._operator.upwinding(sweeps.history[2 * k], sweeps.masses[k])
            return float(self._team.comm.allreduce(total))

        return self._team.run(measure)

    def classical_guess(self, multiplier: Floats, penalty: float) -> Successor:
        """By the linear recursion that matched channels allow."""
        context, ends = self._context, self.ends
        objective, most = Objective(self.dual, penalty), context.settings.epoch_limit // 2
        travel = context.traits.travel_cost
        arguments = self._times, travel, ends, multiplier, objective, most
        found, epochs = self._team.run(lambda: classical_recursion(self._operator, *arguments))
        return Successor(self._grid, found, epochs=epochs)

    def safer(self) -> Successor | None:
        grid = dataclasses.replace(self._grid, damping=self._grid.damping + 1, is_split=False)
        return (
            Successor(grid, np.zeros(len(self.ends.base))) if grid.on_cells and grid.damping <= MOST_DAMPING else None
        )

    def with_steps(self, steps: int) -> MeshGrid:
        return dataclasses.replace(self._grid, times=with_more_steps(self._times, steps, self._context.survey.instants))

    def _useful_ranks(self) -> int:
        return len(self._grid.mesh.points) // max(self._context.settings.unknowns_per_rank, FEWEST_NODES_A_RANK)

    def _points_at(self, t: float) -> Floats:
        return self._grid.mesh.points

    def _build(self) -> Sweeps:
        context, problem, grid = self._context, self._context.problem, self._grid
        comm, times = self._team.comm, stage_times(grid.times)
        self._operator = (CellOperator if grid.on_cells else EdgeOperator)(
            comm, problem, grid, context.survey, times, self._scratch
        )
        options, accuracy = context.settings.petsc_options, min(0.01 * problem.floor, ACCURACY)
        stops = self._arrivals[:-1]
        return Sweeps(self._operator, grid.times, self._scratch, options, accuracy, grid.pilot, stops=stops)

    def _find_ends(self) -> Ends:
        self._volumes = self._team.run(lambda: self._operator.whole_volumes)
        context, mesh = self._context, self._grid.mesh
        return on_root(
            context.comm, lambda: mesh_ends(context.problem, context.survey, mesh, self._nodes, self._volumes)
        )

    def _describe(self) -> Size:
        context, grid, mesh = self._context, self._grid, self._grid.mesh
        usual, power = (FOURTH_ORDER, 4) if context.traits.smooth else (SECOND_ORDER, 2)
        next_order = usual[grid.sizes is not None] / grid.fineness**power
        errors = ErrorModel(2, next_order, 0, grid.is_split, self.ends.rounding, bool(context.survey.instants))
        if grid.on_cells:
            errors = dataclasses.replace(errors, ripples=TAIL_RIPPLES, cell_size=grid.cell_size)
        return Size(
            states=mesh.dim,
            unknowns=len(mesh.points),
            steps=step_count(grid.times),
            ranks=self._team.size,
            fineness=grid.fineness,
            room=(context.settings.max_unknowns or UNKNOWNS[mesh.dim]) / len(mesh.points),
            pilot=grid.pilot,
            draft=grid.draft,
            chosen=on_root(context.comm, lambda: context.planner.is_chosen(grid)),
            robustness=Robustness.STURDY if grid.on_cells else Robustness.SAFE,
            errors=errors,
        )

    def _answer_from(self, values: History, masses: History) -> MeshAnswer:
        problem, gradient = self._context.problem, lambda values: self._gradient(values)  # built on rank 0 alone
        return MeshAnswer(problem, self._grid, self._nodes, self.ends, self._volumes, values, masses, gradient)

    def _finer_grid(self, answer: MeshAnswer, is_sound: bool, may_drop_steps: bool) -> MeshGrid | None:
        """A mesh keeps all its steps, since its policy is only linear between them."""
        context = self._context
        return on_root(context.comm, lambda: context.planner.finer(self._grid, answer.density, answer.control))

    def _coarser_grid(self) -> MeshGrid:
        return self._context.planner.coarser(self._grid)

    def _transfer(self, grid: MeshGrid) -> MeshTransfer:
        conditions = zip(self._nodes, mesh_conditions(self._context.problem, grid), strict=True)
        carriers = [old.transfer(self._gradient, new) for old, new in conditions]
        return MeshTransfer(self._grid.mesh, grid, carriers)

    @cached_property
    def _gradient(self) -> Gradient:
        return Gradient(self._grid.mesh, *self._operator.stencil)

    @cached_property
    def _nodes(self) -> list[MeshCondition]:
        return mesh_conditions(self._context.problem, self._grid)
