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

FEWEST_NODES_A_RANK = 20  # whatever the settings say, so that the partition leaves no rank empty
# The usual error of the next order at fineness 1, by whether the mesh is of graded tetrahedra or a lattice.
FOURTH_ORDER = {False: 3.4, True: 0.03}  # if the problem is smooth
SECOND_ORDER = {False: 0.15, True: 0.012}  # if not
MOST_DAMPING = 2  # doublings of Galerkin's added diffusion, by when it outweighs any drift
TAIL_RIPPLES = 0.5  # of the tolerance; Galerkin's lie in the far tails, where they hardly touch the cost
ACCURACY = 1e-6  # of the forward solves; tails matter down to the floor, so it is at most a hundredth of that


class MeshLevel(SweptLevel[Context[MeshSurvey, Planner], MeshGrid, MeshAnswer]):
    """A `Discretisation` by monotone P1 elements."""

    _operator: Operator  # on the team's ranks alone

    def bias(self) -> float:
        context = self._context
        cliffs = self._at_cliffs()
        if cliffs:
            lam = context.traits.safe_lambda
            costs = (cliff_cost(context.problem, part, lam, self._cells, masses.clip(0)) for part, masses in cliffs)
            return on_root(context.comm, lambda: sum(costs))
        if not context.traits.smooth:  # at a cliff in S it is no small term, and cannot be done without
            return 0.0

        def measure() -> float:
            sweeps = self._sweeps
            total = 0.0
            for k, duration in enumerate(dual_lengths(self._times)[:-1]):
                rate = self._operator.upwinding(sweeps.stage(2 * k), sweeps.history[2 * k], sweeps.masses[k])
                total += duration * rate
            return float(self._team.comm.allreduce(total))

        return self._team.run(measure)

    def shape_gap(self) -> float:
        context = self._context
        gaps = on_root(context.comm, lambda: context.planner.shape.gaps(self._grid.mesh))
        shares_in_gaps = gaps / self._volumes

        def measure() -> float:
            own_shares = shares_in_gaps[self._operator.nodes]
            at_each_time = [own_shares @ self._sweeps.masses[k] for k in range(len(self._times))]
            return float(self._team.comm.allreduce(np.average(at_each_time, weights=dual_lengths(self._times))))

        return max(self._team.run(measure), 0.0) if gaps.any() else 0.0

    def classical_guess(self, multiplier: Floats, penalty: float) -> Successor:
        """By the linear recursion that matched channels allow."""
        context = self._context
        objective = Objective(self.dual, penalty)
        most_epochs = context.settings.epoch_limit // 2
        travel_cost = context.traits.travel_cost
        found, epochs = self._team.run(
            lambda: classical_recursion(
                self._operator, self._times, travel_cost, self.ends, multiplier, objective, most_epochs
            )
        )
        return Successor(self._grid, found, epochs=epochs)

    def safer(self) -> Successor | None:
        if not self._grid.on_cells or self._grid.damping >= MOST_DAMPING:
            return None
        grid = dataclasses.replace(self._grid, damping=self._grid.damping + 1, is_split=False)
        return Successor(grid, np.zeros(len(self.ends.base)))

    def with_steps(self, steps: int) -> MeshGrid:
        return dataclasses.replace(self._grid, times=with_more_steps(self._times, steps, self._context.survey.instants))

    def _useful_ranks(self) -> int:
        return len(self._grid.mesh.points) // max(self._context.settings.unknowns_per_rank, FEWEST_NODES_A_RANK)

    def _cells_at(self, t: float) -> HatCells:
        return self._cells

    def _build(self) -> Sweeps:
        context = self._context
        grid = self._grid
        kind = CellOperator if grid.on_cells else EdgeOperator
        times = stage_times(grid.times)
        self._operator = kind(self._team.comm, context.problem, grid, context.survey, times, self._scratch)
        options = context.settings.petsc_options
        accuracy = min(context.problem.floor / 100, ACCURACY)
        stops = self._arrivals[:-1]
        return Sweeps(self._operator, grid.times, self._scratch, options, accuracy, grid.pilot, stops=stops)

    def _find_ends(self) -> Ends:
        self._volumes = self._team.run(lambda: self._operator.whole_volumes)
        context = self._context
        mesh = self._grid.mesh
        return on_root(
            context.comm, lambda: mesh_ends(context.problem, context.survey, mesh, self._nodes, self._volumes)
        )

    def _describe(self) -> Size:
        context = self._context
        grid = self._grid
        mesh = grid.mesh
        is_graded = grid.sizes is not None
        if context.traits.smooth:
            next_order = FOURTH_ORDER[is_graded] / grid.fineness**4
        else:
            next_order = SECOND_ORDER[is_graded] / grid.fineness**2
        errors = ErrorModel(
            next_order=next_order,
            split=grid.is_split,
            rounding=self.ends.rounding,
            has_instants=bool(context.survey.instants),
        )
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
        def gradient(values: Floats) -> Floats:
            return self._gradient(values)  # only when called, so that it is built on rank 0 alone

        problem = self._context.problem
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
    def _cells(self) -> HatCells:
        return HatCells(self._grid.mesh)

    @cached_property
    def _gradient(self) -> Gradient:
        return Gradient(self._grid.mesh, *self._operator.stencil)

    @cached_property
    def _nodes(self) -> list[MeshCondition]:
        return mesh_conditions(self._context.problem, self._grid)
