"""One mesh with its sweeps, on as many ranks as it can use."""

import dataclasses
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.features.cells import HatCells
from fem_memhorn.features.means import cliff_price
from fem_memhorn.features.steps import with_more_steps
from fem_memhorn.fem.answer import MeshAnswer
from fem_memhorn.fem.classical import classical_recursion
from fem_memhorn.fem.edges import Channels, Operator
from fem_memhorn.fem.ends import MeshEnds
from fem_memhorn.geometry.gradient import Gradient
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.geometry.pieces import step_count
from fem_memhorn.geometry.spacing import dual_lengths
from fem_memhorn.parallel import Team, on_root
from fem_memhorn.planning.survey import Survey
from fem_memhorn.recursion.discretisation import Size, Successor
from fem_memhorn.recursion.objective import Objective
from fem_memhorn.recursion.search import Record
from fem_memhorn.stepping.level import Setting, SweptLevel
from fem_memhorn.stepping.sweeps import Sweeps, stage_times

FEWEST_NODES_A_RANK = 20
# The usual errors of fourth and of second order, at fineness 1. They follow a smooth and a rough problem's own order.
FOURTH_ORDER, SECOND_ORDER = 3.4, 0.15


class MeshLevel(SweptLevel):
    """A `Discretisation` by monotone P1 elements."""

    def __init__(self, setting: Setting[Survey], grid: Grid, scratch: Path) -> None:
        self._setting, self._grid = setting, grid
        comm, mesh = setting.comm, grid.mesh
        team = Team(comm, len(mesh.points) // max(setting.settings.unknowns_per_rank, FEWEST_NODES_A_RANK))
        super().__init__(team, setting.lam, grid.times, scratch, self._build)
        try:
            self._volumes: Floats = team.run(lambda: self._sweeps.operator.whole_volumes)
            self.ends = on_root(comm, lambda: self._nodes.ends(self._volumes, setting.survey))
        except BaseException:
            self.close()
            raise
        chosen = on_root(comm, lambda: setting.planner.is_chosen(grid))
        steps = step_count(grid.times)
        self.size = Size(mesh.dim, len(mesh.points), steps, team.size, grid.fineness, grid.pilot, grid.draft, chosen)
        is_smooth = setting.survey.traits.smooth
        next_order = FOURTH_ORDER / grid.fineness**4 if is_smooth else SECOND_ORDER / grid.fineness**2
        self.size = dataclasses.replace(
            self.size,
            split=grid.is_split,
            next_order=next_order,
            has_instants=bool(setting.survey.instants),
            rounding=self.ends.rounding,
        )

    def leak(self) -> float:
        return 0.0

    def upwinding(self) -> float:
        setting, last = self._setting, len(self._times) - 1
        if "terminal_cost" in setting.survey.edges:
            masses = self._team.run(lambda: self._sweeps.operator.whole(self._sweeps.masses[last]))
            cells, lam = HatCells(self._grid.mesh, np.arange(len(masses))), setting.survey.traits.safe_lambda
            return on_root(setting.comm, lambda: cliff_price(setting.problem, lam, cells, masses.clip(0)))
        if not setting.survey.traits.smooth:  # at a cliff in S it is no small term, and cannot be done without
            return 0.0

        def measure() -> float:
            sweeps, total = self._sweeps, 0.0
            for k, duration in enumerate(dual_lengths(self._times)[:-1]):
                sweeps.operator.select(2 * k)
                total += duration * sweeps.operator.upwinding(sweeps.history[2 * k], sweeps.masses[k])
            return float(self._team.comm.allreduce(total))

        return self._team.run(measure)

    def first_epochs(self, terminal: Floats, objective: Objective, most: int) -> tuple[Floats, list[Record]]:
        traits = self._setting.survey.traits
        # The classical sweeps take equal steps, which would miss a pulse or draw it out.
        if not traits.matched or self._setting.problem.target is None or self._setting.survey.instants:
            return terminal, []
        operator = self._sweeps and self._sweeps.operator
        times, travel = self._grid.times, traits.travel_cost
        return self._team.run(
            lambda: classical_recursion(operator, times, travel, self.ends, terminal, objective, most)
        )

    def answer(self, terminal: Floats) -> MeshAnswer:
        values, masses = self._path(terminal)
        gradient: Any = None
        if self._setting.comm.rank == 0:
            gradient = Gradient(self._grid.mesh, *self._sweeps.operator.stencil)
        problem, lam = self._setting.problem, self._setting.lam
        return MeshAnswer(problem, self._grid, lam, self.ends, self._volumes, values, masses, gradient)

    def finer(
        self, answer: Any, terminal: Floats, changes: list[Floats], is_sound: bool, may_drop_steps: bool
    ) -> Successor | None:
        """A mesh keeps all its steps, since its policy is only linear between them."""

        def plan() -> Successor | None:
            old, planner = self._grid, self._setting.planner
            grid = planner.finer(lambda: planner.needs_on(old, answer.density, answer.control), old)
            if grid is None:
                return None
            carry = self._nodes.transfer(answer.gradient, MeshEnds(self._setting.problem, grid))
            return Successor(grid, carry(terminal), [carry(change) for change in changes])

        return on_root(self._setting.comm, plan)

    def with_steps(self, steps: int) -> Grid:
        times = with_more_steps(self._grid.times, steps, self._setting.survey.instants)
        return dataclasses.replace(self._grid, times=times)

    def _build(self) -> Sweeps:
        setting, grid = self._setting, self._grid
        survey = setting.survey
        channels = Channels(survey.metric, survey.traits.safe_lambda, survey.chart, survey.edges)
        operator = Operator(self._team.comm, setting.problem, grid, channels, stage_times(grid.times), self._scratch)
        accuracy = 0.01 * min(setting.problem.floor, 1e-4)  # tails matter down to the floor
        return Sweeps(operator, grid.times, self._scratch, setting.settings.petsc_options, accuracy, euler=grid.pilot)

    @cached_property
    def _nodes(self) -> MeshEnds:
        return MeshEnds(self._setting.problem, self._grid)
