"""One frame with its sweeps."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import SweepFailed
from fem_memhorn.features.steps import with_more_steps
from fem_memhorn.frames.answer import FrameAnswer
from fem_memhorn.frames.averages import edge_price
from fem_memhorn.frames.ends import frame_ends
from fem_memhorn.frames.motion import Motion
from fem_memhorn.frames.operator import Operator, sides
from fem_memhorn.frames.planner import RIPPLES, UNKNOWNS, coarser
from fem_memhorn.frames.prices import first_multiplier
from fem_memhorn.frames.stencils import REACH
from fem_memhorn.frames.survey import Survey
from fem_memhorn.frames.terms import Dynamics
from fem_memhorn.geometry.frame import Damping, FrameGrid, Kind
from fem_memhorn.geometry.pieces import step_count
from fem_memhorn.geometry.space import Space
from fem_memhorn.parallel import Team, on_root
from fem_memhorn.recursion.discretisation import Challenge, Size, Successor
from fem_memhorn.recursion.objective import Objective
from fem_memhorn.recursion.search import Record
from fem_memhorn.stepping.level import Setting, SweptLevel
from fem_memhorn.stepping.sweeps import Sweeps, stage_times

ACCURACY = 1e-5  # of the forward solves
DUAL_RESIDUAL = 0.03  # assumed of a multiplier whose dual is wanted, to set how exactly it is swept
SNUG = {1: 3e-4, 2: 3e-4, 3: 8e-4, 4: 1e-3}  # with less mass at its open ends, a frame is wide enough to keep
UNMATCHED = 0.001  # of the cost: what the recursion leaves near the rim of a long tail, under the floor
CUT = 3e-5  # the share of a Gaussian's variance that lies beyond a frame's open ends
ORDER = 4  # as observed; the stencils' own five and six are seldom reached
EDGE_ERROR = 0.012  # of the cost, at fineness 1: the usual error at an edge, which two frames can share by chance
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
        self._flown_leak: float | None = None
        self._space = _within_frame(setting.survey.space, grid)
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
            order=1 if grid.damping == Damping.MONOTONE else WALL_ORDER if self._space.walls.any() else ORDER,
            layout=grid.layout,
            split=grid.is_split,
            next_order=EDGE_ERROR / grid.fineness**2 if setting.survey.edges else 0.0,
            rounding=self.ends.rounding,
            has_instants=bool(setting.survey.instants),
            moves=True,
            is_delicate=grid.kind == Kind.FOLLOWING and grid.damping == Damping.LIGHT,
            is_still=grid.kind == Kind.STILL,
            room=(settings.max_unknowns or UNKNOWNS[dim]) / unknowns,
        )

    def leak(self) -> float:
        """With no target, S can be right where the nodes cannot hold ρ. Then particles tell where the mass goes."""

        def measure() -> tuple[float, float]:
            sweeps = self._sweeps
            ends = sides(self._space.open_ends, self._grid.frame.counts)[:, sweeps.operator.nodes]
            faces = np.vstack([ends < 0, ends > 0]).astype(float)
            # Ripples cancel over a face.
            sums = np.array([faces @ sweeps.masses[k] for k in range(len(self._times))])
            ripples = -np.minimum(sweeps.masses[len(self._times) - 1], 0).sum()
            return float(abs(self._team.comm.allreduce(sums)).sum(1).max()), self._team.comm.allreduce(ripples)

        leak, ripples = self._team.run(measure)
        if (
            not self._setting.problem.seen
            and self._swept is not None
            and leak > SNUG[self.size.states]
            and ripples > RIPPLES
        ):
            if self._flown_leak is None:
                answer = self.answer(self._swept)
                self._flown_leak = on_root(self._setting.comm, lambda: answer.flown_leak(self._space))
            leak = min(leak, self._flown_leak)
        return leak + CUT * bool(self._space.open_ends.any())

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
        is_snug = self.leak() < SNUG[self.size.states] if self.size.is_delicate else is_sound

        def plan() -> Successor | None:
            planner, last = self._setting.planner, self._grid
            if is_snug and planner.may_split(last, answer):
                grid = planner.split(last)
            else:
                grid = planner.finer(answer, is_sound)
            if grid is None:
                return None
            if may_drop_steps and grid.earlier_times is not None:
                grid = dataclasses.replace(grid, times=grid.earlier_times, earlier_times=None)
            return self._carried(grid, terminal, changes)

        return on_root(self._setting.comm, plan)

    def coarser(self, terminal: Floats) -> dict[str, Any]:
        other = on_root(self._setting.comm, lambda: self._carried(coarser(self._grid), terminal, []))
        with contextlib.closing(FrameLevel(self._setting, other.grid, self._scratch)) as level:
            try:
                change = level._dual(other.terminal) - self._dual(terminal)
            except SweepFailed:
                change = None
            return {"unknowns": level.size.unknowns, "change": change}

    def safer(self) -> Successor | None:
        return self._afresh(lambda: self._setting.planner.safer(self._grid))

    def challenge(self, answer: Any, terminal: Floats, cost: float) -> Challenge:
        def look() -> Challenge:
            price = terminal + self.ends.price
            saving, report = self._setting.survey.routing.challenge(answer.solved(price, cost), self._grid.layout)
            tails, doubt = answer.cost_of_tails(price)
            doubt += UNMATCHED * abs(cost) * bool(tails)
            return Challenge(saving, tails, doubt, report | {"saving": saving, "tails": tails})

        return on_root(self._setting.comm, look)

    def wider(self) -> Successor | None:
        return self._afresh(lambda: self._setting.planner.wider(self._grid))

    def with_steps(self, steps: int) -> FrameGrid:
        times = self._grid.times
        more = with_more_steps(times, steps, self._setting.survey.instants)
        return dataclasses.replace(self._grid, times=more, earlier_times=times)

    def _dual(self, terminal: Floats) -> float:
        start = self._start if self._swept is terminal else self.backward(terminal, DUAL_RESIDUAL, 1.0)
        return float((terminal + self.ends.price) @ self.ends.target - start @ self.ends.initial)

    def _carried(self, grid: FrameGrid, terminal: Floats, changes: list[Floats]) -> Successor:
        if not (seen := sorted(self._setting.problem.seen)):
            return Successor(grid, terminal, changes)
        old, new = (Motion(part.frame).at(part.times[-1])[0].of(seen) for part in (self._grid, grid))
        carried, _ = old.nearest(np.array([terminal, *changes]).T, new.points)
        return Successor(grid, carried[:, 0].copy(), list(carried.T[1:].copy()))

    def _afresh(self, lay: Callable[[], FrameGrid | None]) -> Successor | None:
        def plan() -> Successor | None:
            grid, setting = lay(), self._setting
            return (
                None if grid is None else Successor(grid, first_multiplier(setting.problem, setting.survey, grid), [])
            )

        return on_root(self._setting.comm, plan)

    def _build(self) -> Sweeps:
        setting, survey, grid = self._setting, self._setting.survey, self._grid
        is_monotone = grid.damping == Damping.MONOTONE
        dynamics = Dynamics(setting.problem, self._space, setting.lam, survey.edges, survey.is_bang_bang)
        operator = Operator(self._team.comm, dynamics, grid.frame, stage_times(grid.times), self._scratch, grid.damping)
        options = setting.settings.petsc_options
        euler, creeps = is_monotone and grid.pilot, grid.kind != Kind.FOLLOWING or grid.damping != Damping.LIGHT
        return Sweeps(operator, grid.times, self._scratch, options, ACCURACY, euler, creeps)


def _within_frame(space: Space, grid: FrameGrid) -> Space:
    """Without the walls that a still frame stops short of. Its ends there are open."""
    if grid.kind != Kind.STILL:
        return space
    low, high = grid.frame.layer(grid.frame.rows[0]).points[[0, -1]]
    gap = np.where(space.periodic, np.inf, 1e-6 * (high - low))
    low, high = (
        np.where(low - space.low > gap, -np.inf, space.low),
        np.where(space.high - high > gap, np.inf, space.high),
    )
    return Space(low, high, space.periodic)
