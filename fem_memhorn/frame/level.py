"""One frame with its sweeps."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_memhorn.frame.answer import FrameAnswer
from fem_memhorn.frame.ends import FrameTransfer, frame_ends
from fem_memhorn.frame.geometry.cells import BoxCells
from fem_memhorn.frame.geometry.grid import Damping, FrameGrid, Kind, lattices_at
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.operator.open_ends import sides
from fem_memhorn.frame.operator.operator import Operator
from fem_memhorn.frame.operator.stencils import REACH
from fem_memhorn.frame.operator.terms import Dynamics
from fem_memhorn.frame.planning.multiplier import first_field, first_multipliers
from fem_memhorn.frame.planning.planner import RIPPLES, Planner
from fem_memhorn.frame.planning.sizes import UNKNOWNS
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.geometry import Space, from_within, step_count
from fem_memhorn.model import Condition
from fem_memhorn.recursion.discretisation import Challenge, Coverage, ErrorModel, Robustness, Size, Successor, Visit
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.routes.search.memory import Memory
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.stepping.level import VISIT_POINTS, Context, SweptLevel
from fem_memhorn.stepping.sweeps import Sweeps, stage_times
from fem_memhorn.storage.history import History
from fem_memhorn.survey import cliff_cost, with_more_steps

NODES_FOR_ONE = 3  # of a mesh, in the time that they take
ACCURACY = 1e-5  # of the forward solves. The next frame is laid by the density's tails, which feel any less
ACCURACY_SHARE = 0.02  # of the tolerance, if that is less
SLACK_FROM = 8  # λ: a higher cost lets Newton be rougher in proportion
MOST_SLACK = 7
HARMLESS_LEAK = 2.5e-4  # for each state: with less mass at its open ends, a frame is wide enough to keep
UNMATCHED = 0.001  # of the cost: what the recursion leaves near the rim of a long tail, under the floor
CUT = 3e-5  # the share of a Gaussian's variance that lies beyond a frame's open ends
ORDER = 4  # as observed; the stencils' own five and six are seldom reached
JUMP_ERROR = 0.012  # of the cost, at fineness 1: the usual error at a jump, which two frames can share by chance
WALL_ORDER = 2  # the half cell at a wall is of the first order


class FrameLevel(SweptLevel[Context[FrameSurvey, Planner], FrameGrid, FrameAnswer]):
    """A `Discretisation` by sixth-order differences in a moving frame, and its own `Coverage`."""

    _flown_leak: float | None = None

    @property
    def coverage(self) -> Coverage:
        return self

    def leak(self) -> float:
        leak, ripples = self._team.run(self._leak_and_ripples)
        is_targeted = self._context.problem.is_targeted
        harmless = HARMLESS_LEAK * self.size.states
        # S can be right where the nodes cannot hold ρ. Its ripples then reach the rim, and particles must tell.
        is_in_doubt = leak > harmless and ripples > RIPPLES
        may_fly = not (is_targeted and self._grid.is_fragile)
        if is_in_doubt and may_fly and self._swept is not None:
            # Toward a target the policy still changes, and may yet draw the particles back.
            if self._flown_leak is None or (is_targeted and self._flown_leak > harmless):
                answer = self.answer(self._swept)
                self._flown_leak = on_root(self._context.comm, lambda: answer.flown_leak(self._space))
            leak = min(leak, self._flown_leak)
        if self._space.open_ends.any():
            leak += CUT
        return leak

    def challenge(self, multiplier: Floats, cost: float) -> Challenge:
        if self.dual.has_field:  # a route's cost would depend on how many take it
            return Challenge(0.0, 0.0, 0.0, None)
        answer = self.answer(multiplier)
        whole = self.ends.whole(multiplier)

        def look() -> Challenge:
            saving, report = self._context.survey.routing.challenge(answer.solved(whole, cost), self._grid.layout)
            tails, doubt = answer.cost_of_tails(whole)
            if tails:
                doubt += UNMATCHED * abs(cost)
            return Challenge(saving, tails, doubt, {**report, "saving": saving, "tails": tails})

        return on_root(self._context.comm, look)

    def wider(self) -> Successor | None:
        return self._afresh(lambda: self._context.planner.wider(self._grid))

    def routes(self) -> dict[str, Floats]:
        return on_root(self._context.comm, lambda: self._context.survey.routing.memory.arrays())

    def recall_routes(self, routes: dict[str, Floats]) -> None:
        on_root(self._context.comm, lambda: self._context.survey.routing.recall(Memory.from_arrays(routes)))

    def safer(self) -> Successor | None:
        return self._afresh(lambda: self._context.planner.safer(self._grid))

    def bias(self) -> float:
        """The damping is of the stencils' own order, except at a jump of a condition's cost."""
        context = self._context
        cliffs = self._at_cliffs()
        if not cliffs:
            return 0.0

        def cost(condition: Condition, masses: Floats) -> float:
            (lattice,) = lattices_at(self._grid, [condition.time])
            cells = BoxCells(lattice, fold=context.survey.space.fold)
            return cliff_cost(context.problem, condition, context.traits.safe_lambda, cells, cells.filled(masses))

        return on_root(context.comm, lambda: sum(cost(*cliff) for cliff in cliffs))

    def visits(self) -> list[Visit]:
        """With the box that the search has reached, and the routes that it knows."""
        survey = self._context.survey
        finder = survey.routing.finder
        times = from_within(finder.flow.times)
        shape = len(times), math.ceil(VISIT_POINTS / len(times)), self.size.states
        shares = np.random.default_rng(0).random(shape)
        reach = finder.memory.reach
        box = reach.low + shares * (reach.high - reach.low)
        visits = list(super().visits())
        for points in (box, finder.known.x):
            if points.size:
                folded = survey.space.fold(np.nan_to_num(points).reshape(-1, self.size.states))
                visits.append(Visit(times, folded.reshape(points.shape)))
        return visits

    def with_steps(self, steps: int) -> FrameGrid:
        more = with_more_steps(self._times, steps, self._context.survey.instants)
        return dataclasses.replace(self._grid, times=more, earlier_times=self._times)

    @property
    def _newton_scale(self) -> float:
        lam = self._context.lam
        return float(np.clip(abs(self._context.survey.guess.cost) / SLACK_FROM, lam, MOST_SLACK * lam))

    def _useful_ranks(self) -> int:
        """Each rank needs whole stencils of its own."""
        counts = self._grid.frame.counts.tolist()
        if len(counts) == 1:
            return 1
        nodes_per_rank = NODES_FOR_ONE * self._context.settings.unknowns_per_rank
        return int(min(math.prod(counts) // nodes_per_rank, counts[0] // REACH))

    def _leak_and_ripples(self) -> tuple[float, float]:
        """The most mass that was ever on the open ends, and the negative mass at t1. On the team's ranks."""
        masses = self._sweeps.masses
        comm = self._team.comm
        ends = sides(self._space.open_ends, self._grid.frame.counts)[:, self._sweeps.operator.nodes]
        faces = np.vstack([ends < 0, ends > 0]).astype(float)
        # Ripples cancel over a face.
        on_faces = comm.allreduce(np.array([faces @ masses[k] for k in range(len(self._times))]))
        ripples = comm.allreduce(-np.minimum(masses[len(self._times) - 1], 0).sum())
        return float(abs(on_faces).sum(1).max()), ripples

    def _cells_at(self, t: float) -> BoxCells:
        lattice, _ = self._motion.at(t)
        return BoxCells(lattice, fold=self._context.survey.space.fold)

    @cached_property
    def _motion(self) -> Motion:
        return Motion(self._grid.frame)

    def _find_ends(self) -> Ends:
        context = self._context
        return on_root(context.comm, lambda: frame_ends(context.problem, context.survey, context.lam, self._grid))

    def _describe(self) -> Size:
        grid = self._grid
        survey = self._context.survey
        settings = self._context.settings
        states = len(grid.frame.counts)
        unknowns = int(grid.frame.counts.prod())
        errors = ErrorModel(
            order=self._order(),
            next_order=JUMP_ERROR / grid.fineness**2 if survey.jumps else 0.0,
            layout=grid.layout,
            split=grid.is_split,
            rounding=self.ends.rounding,
            has_instants=bool(survey.instants),
            is_bang_bang=survey.is_bang_bang,
        )
        return Size(
            states=states,
            unknowns=unknowns,
            steps=step_count(grid.times),
            ranks=self._team.size,
            fineness=grid.fineness,
            room=(settings.max_unknowns or UNKNOWNS[states]) / unknowns,
            pilot=grid.pilot,
            chosen=settings.mesh_size is not None and not grid.pilot,
            is_partial=True,
            robustness=self._robustness(),
            errors=errors,
        )

    def _order(self) -> int:
        if self._grid.damping == Damping.MONOTONE:
            return 1
        return WALL_ORDER if self._space.walls.any() else ORDER

    def _robustness(self) -> Robustness:
        if self._grid.is_fragile:
            return Robustness.FRAGILE
        return Robustness.STURDY if self._grid.kind == Kind.STILL else Robustness.FAIR

    def _answer_from(self, values: History, masses: History) -> FrameAnswer:
        return FrameAnswer(self._context.problem, self._context.survey, self._grid, self.ends, values, masses)

    def _finer_grid(self, answer: FrameAnswer, is_sound: bool, may_drop_steps: bool) -> FrameGrid | None:
        is_wide_enough = self.leak() < HARMLESS_LEAK * self.size.states if self._grid.is_fragile else is_sound
        grid = on_root(self._context.comm, lambda: self._context.planner.finer(answer, is_sound, is_wide_enough))
        if grid is None or not may_drop_steps or grid.earlier_times is None:
            return grid
        return dataclasses.replace(grid, times=grid.earlier_times, earlier_times=None)

    def _coarser_grid(self) -> FrameGrid:
        return self._context.planner.coarser(self._grid)

    def _transfer(self, grid: FrameGrid) -> FrameTransfer:
        return FrameTransfer(self._context.survey, self._grid, grid)

    @cached_property
    def _space(self) -> Space:
        """Without the walls that a still frame stops short of. Its ends there are open."""
        space = self._context.survey.space
        frame = self._grid.frame
        if self._grid.kind != Kind.STILL:
            return space
        first, last = frame.lattice(frame.rows[0]).points[[0, -1]]
        round_off = np.where(space.periodic, np.inf, 1e-6 * (last - first))
        low = np.where(first - space.low > round_off, -np.inf, space.low)
        high = np.where(space.high - last > round_off, np.inf, space.high)
        return Space(low, high, space.periodic)

    def _afresh(self, lay: Callable[[], FrameGrid | None]) -> Successor | None:
        def plan() -> Successor | None:
            context = self._context
            grid = lay()
            if grid is None:
                return None
            field = first_field(context.problem, context.survey, context.lam, grid)
            return Successor(grid, np.concatenate([*first_multipliers(context.survey, grid), field]))

        return on_root(self._context.comm, plan)

    def _build(self) -> Sweeps:
        context = self._context
        survey = context.survey
        grid = self._grid
        dynamics = Dynamics(context.problem, self._space, context.lam, survey.jumps, survey.is_bang_bang)
        operator = Operator(self._team.comm, dynamics, grid.frame, stage_times(grid.times), self._scratch, grid.damping)
        options = context.settings.petsc_options
        euler = grid.damping == Damping.MONOTONE and grid.pilot
        uses_continuation = not grid.is_fragile
        accuracy = min(ACCURACY, ACCURACY_SHARE * context.settings.tolerance)
        return Sweeps(
            operator, grid.times, self._scratch, options, accuracy, euler, uses_continuation, self._arrivals[:-1]
        )
