"""One frame with its sweeps."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.features.steps import with_more_steps
from fem_memhorn.frames.answer import FrameAnswer
from fem_memhorn.frames.averages import edge_price
from fem_memhorn.frames.ends import frame_ends
from fem_memhorn.frames.motion import Motion
from fem_memhorn.frames.operator import Operator, sides
from fem_memhorn.frames.stencils import REACH
from fem_memhorn.frames.survey import Survey
from fem_memhorn.frames.terms import Dynamics
from fem_memhorn.geometry.frame import FrameGrid
from fem_memhorn.geometry.pieces import step_count
from fem_memhorn.parallel import Team, on_root
from fem_memhorn.recursion.discretisation import Size, Successor
from fem_memhorn.recursion.objective import Objective
from fem_memhorn.recursion.search import Record
from fem_memhorn.stepping.level import Setting, SweptLevel
from fem_memhorn.stepping.sweeps import Sweeps, stage_times

ACCURACY = 1e-5  # of the forward solves
SNUG = {1: 3e-4, 2: 3e-4, 3: 8e-4, 4: 1e-3}  # with less mass at its open ends, a frame is wide enough to keep
ORDER = 4  # as observed; the stencils' own five and six are seldom reached
WALL_ORDER = 2  # the half cell at a wall is of the first order


class FrameLevel(SweptLevel):
    """A `Discretisation` by sixth-order differences in a moving frame."""

    def __init__(self, setting: Setting[Survey], grid: FrameGrid, scratch: Path) -> None:
        self._setting, self._grid = setting, grid
        counts, settings = grid.frame.counts.tolist(), setting.settings
        unknowns, dim = math.prod(counts), len(counts)
        # A node costs a third of a mesh node's time, and each rank needs whole stencils of its own.
        ranks = min(unknowns // (3 * settings.unknowns_per_rank), counts[0] // REACH) if dim > 1 else 1
        team = Team(setting.comm, ranks)
        self.ends = on_root(setting.comm, lambda: frame_ends(setting.problem, setting.survey, setting.lam, grid))
        super().__init__(team, setting.lam, grid.times, scratch, self._build)
        is_chosen = settings.mesh_size is not None and not grid.pilot
        steps = step_count(grid.times)
        self.size = Size(
            states=dim,
            unknowns=unknowns,
            steps=steps,
            ranks=team.size,
            fineness=grid.fineness,
            pilot=grid.pilot,
            chosen=is_chosen,
            order=WALL_ORDER if setting.survey.space.walls.any() else ORDER,
            layout=grid.layout,
            split=grid.is_split,
            rounding=self.ends.rounding,
            moves=True,
        )

    def leak(self) -> float:
        def measure() -> float:
            sweeps = self._sweeps
            ends = sides(self._setting.survey.space.open_ends, self._grid.frame.counts)[:, sweeps.operator.nodes]
            faces = np.vstack([ends < 0, ends > 0]).astype(float)
            # Ripples cancel over a face.
            sums = np.array([faces @ sweeps.masses[k] for k in range(len(self._times))])
            return float(abs(self._team.comm.allreduce(sums)).sum(1).max())

        return self._team.run(measure)

    def upwinding(self) -> float:
        """The damping is of the stencils' own order, except at an edge of the terminal cost."""
        setting, space = self._setting, self._setting.survey.space
        if "terminal_cost" not in setting.survey.edges:
            return 0.0
        last = Motion(self._grid.frame).at(self._times[-1])[0]
        masses = self._team.run(lambda: self._sweeps.operator.whole(self._sweeps.masses[len(self._times) - 1]))
        return on_root(setting.comm, lambda: edge_price(setting.problem, setting.lam, space, last, masses))

    def first_epochs(self, terminal: Floats, objective: Objective, most: int) -> tuple[Floats, list[Record]]:
        return terminal, []

    def answer(self, terminal: Floats) -> FrameAnswer:
        setting = self._setting
        return FrameAnswer(setting.problem, setting.survey, self._grid, setting.lam, self.ends, *self._path(terminal))

    def finer(
        self, answer: Any, terminal: Floats, changes: list[Floats], is_sound: bool, may_drop_steps: bool
    ) -> Successor | None:
        is_snug = self.leak() < SNUG[self.size.states]

        def plan() -> Successor | None:
            planner, last = self._setting.planner, self._grid
            if is_snug and planner.may_split(last, answer):
                grid = planner.split(last)
            else:
                grid = planner.finer(answer.outlines(), last, is_sound)
            if grid is None:
                return None
            if may_drop_steps and grid.earlier_times is not None:
                grid = dataclasses.replace(grid, times=grid.earlier_times, earlier_times=None)
            seen = sorted(self._setting.problem.seen)
            if not seen:
                return Successor(grid, terminal, changes)
            old, new = (Motion(part.frame).at(part.times[-1])[0].of(seen) for part in (self._grid, grid))
            carried, _ = old.nearest(np.array([terminal, *changes]).T, new.points)
            return Successor(grid, carried[:, 0].copy(), list(carried.T[1:].copy()))

        return on_root(self._setting.comm, plan)

    def with_steps(self, steps: int) -> FrameGrid:
        times = self._grid.times
        more = with_more_steps(times, steps, self._setting.survey.instants)
        return dataclasses.replace(self._grid, times=more, earlier_times=times)

    def _build(self) -> Sweeps:
        setting, survey, grid = self._setting, self._setting.survey, self._grid
        dynamics = Dynamics(setting.problem, survey.space, setting.lam, survey.unit, survey.edges)
        operator = Operator(self._team.comm, dynamics, grid.frame, stage_times(grid.times), self._scratch)
        return Sweeps(operator, grid.times, self._scratch, setting.settings.petsc_options, ACCURACY, euler=False)
