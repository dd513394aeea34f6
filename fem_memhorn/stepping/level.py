"""The part of a `Discretisation` that all schemes share: sweeps on as many ranks as the grid can use."""

import abc
import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.blocks.assembly import dual_of
from fem_memhorn.errors import SweepFailed
from fem_memhorn.geometry import arrivals, from_within
from fem_memhorn.model import Condition, Problem, Settings
from fem_memhorn.recursion.answer import Answer
from fem_memhorn.recursion.block import PathReader, Transfer
from fem_memhorn.recursion.discretisation import Coverage, Grid, Size, Successor, Visit
from fem_memhorn.recursion.dual import Dual
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.parallel import Team, on_root
from fem_memhorn.stepping.sweeps import Sweeps
from fem_memhorn.storage.history import History
from fem_memhorn.survey import Cells, Survey

NEWTON_SHARE = 0.003  # of the residual: Newton need be no more exact than the iterate that it works for
NEWTON_RANGE = 1e-9, 1e-3
# The residuals that are assumed of a multiplier, to set how exactly it is swept.
ANSWER_RESIDUAL = 1e-3
DUAL_RESIDUAL = 0.03
BLOWN_UP = 1e6  # total mass
VISIT_POINTS = 8192  # over all the times of a visit; a checkpoint holds them


class Context[S: Survey, P]:
    """What all the grids of one solve share, and the base of each `Scheme`."""

    planner: P  # on rank 0 alone

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings, look: Callable[[], tuple[S, P]]) -> None:
        self.comm = comm
        self.problem = problem
        self.settings = settings

        def survey() -> S:
            self.survey, self.planner = look()
            return self.survey

        shared = on_root(comm, survey)
        if comm.rank:
            self.survey = shared
        self.traits = shared.traits
        self.lam = settings.lambda_ or shared.traits.safe_lambda


class SweptLevel[C: Context[Any, Any], G: Grid, A: Answer](abc.ABC):
    """It is also the `Swept` that the dual's blocks measure."""

    size: Size
    ends: Ends
    dual: Dual
    _sweeps: Sweeps  # on the team's ranks alone

    # Of the last sweeps.
    _multiplier: Floats
    _start: Floats  # S(t0)
    _measured: Floats

    def __init__(self, context: C, grid: G, scratch: Path) -> None:
        self._context = context
        self._grid = grid
        self._times = grid.times
        self._scratch = scratch
        self._arrivals = arrivals(grid.times, context.problem.condition_times)
        self._swept: Floats | None = None  # the multiplier whose path the sweeps hold, for the true problem
        self._answer: A | None = None
        self._team = Team(context.comm, self._useful_ranks())
        try:
            self._team.run(lambda: setattr(self, "_sweeps", self._build()))
            self.ends = self._find_ends()
            self.dual = dual_of(
                context.comm, context.problem, context.survey, self.ends, grid.times, self._cells_at, context.lam
            )
            self.size = self._describe()
        except BaseException:
            self.close()
            raise

    @property
    def coverage(self) -> Coverage | None:
        return None

    def backward(self, multiplier: Floats, residual: float, mismatch: float) -> Floats:
        tolerance = self._newton_scale * float(np.clip(NEWTON_SHARE * residual, *NEWTON_RANGE))
        self._swept = self._answer = None
        self._multiplier = multiplier

        def sweep() -> Floats:
            forcing = self.dual.forcing(multiplier, len(self._arrivals))
            *rises, terminal = forcing.rises
            return self._sweeps.backward(terminal, tolerance, mismatch, rises, forcing.field)

        self._start = self._team.run(sweep) + self.ends.start_offset
        if mismatch == 1:
            self._swept = multiplier
        return self._start

    def forward(self) -> Floats:
        swept = self._swept
        self._swept = None  # no answer may be made of a sweep that is left half done
        masses = self._team.run(lambda: self._sweeps.forward(self.ends.initial))
        if not abs(masses).sum() < BLOWN_UP:
            raise SweepFailed("the forward sweep blew up")
        self._measured = self.dual.measure(self._multiplier, self)
        self._swept = swept
        return self._measured

    def masses_at(self, condition: int) -> Floats:
        k = self._arrivals[condition]
        return self._team.run(lambda: self._sweeps.operator.whole(self._sweeps.masses[k]))

    def along_path[T](self, measure: Callable[[PathReader], T]) -> T:
        answer = self._answer_from(*self._gathered())
        return on_root(self._context.comm, lambda: measure(answer.nodal))

    def shape_gap(self) -> float:
        return 0.0

    def answer(self, multiplier: Floats) -> A:
        self._sweep(multiplier, ANSWER_RESIDUAL)
        if self._answer is None:
            self._answer = self._answer_from(*self._gathered())
        return self._answer

    def finer(self, best: Floats, vectors: list[Floats], is_sound: bool, may_drop_steps: bool) -> Successor | None:
        grid = self._finer_grid(self.answer(best), is_sound, may_drop_steps)
        if grid is None:
            return None
        changes: list[Floats] = []  # they stay on rank 0

        def carry() -> Floats:
            multiplier, *others = self.dual.carried(vectors, self._transfer(grid))
            changes.extend(others)
            return multiplier

        return Successor(grid, on_root(self._context.comm, carry), changes)

    def coarser(self, multiplier: Floats) -> tuple[int, float | None]:
        grid = on_root(self._context.comm, self._coarser_grid)
        (carried,) = on_root(self._context.comm, lambda: self.dual.carried([multiplier], self._transfer(grid)))
        with contextlib.closing(type(self)(self._context, grid, self._scratch)) as other:
            try:
                change = other._unbiased_dual(carried) - self._unbiased_dual(multiplier)
            except SweepFailed:
                return other.size.unknowns, None
            return other.size.unknowns, change

    def visits(self) -> list[Visit]:
        return self._own_visits

    def stream_history(self, consume: Callable[[Iterator[Floats]], None]) -> None:
        def stream() -> None:
            sweeps = self._sweeps
            steps = range(sweeps.steps + 1 if sweeps.remembers else 0)
            values = (sweeps.operator.whole(sweeps.history[2 * k]) for k in steps)
            try:
                if self._team.comm.rank == 0:
                    consume(values)
            finally:
                for _ in values:  # the other ranks are still sending
                    pass

        self._team.run(stream)

    def recall_history(self, read: Callable[[int], Floats]) -> None:
        values = (on_root(self._team.comm, functools.partial(read, k)) for k in range(len(self._times)))
        self._team.run(lambda: self._sweeps.recall(values))

    def close(self) -> None:
        if hasattr(self, "_sweeps"):
            self._sweeps.close()
            del self._sweeps
        self._team.close()

    @abc.abstractmethod
    def bias(self) -> float: ...

    @property
    def _newton_scale(self) -> float:
        """The change of S that Newton's tolerance is a share of."""
        return self._context.lam

    @abc.abstractmethod
    def _useful_ranks(self) -> int: ...

    @abc.abstractmethod
    def _cells_at(self, t: float) -> Cells:
        """Around all the nodes, whose points are within the domain."""

    @abc.abstractmethod
    def _build(self) -> Sweeps: ...

    @abc.abstractmethod
    def _find_ends(self) -> Ends: ...

    @abc.abstractmethod
    def _describe(self) -> Size: ...

    @abc.abstractmethod
    def _answer_from(self, values: History, masses: History) -> A: ...

    @abc.abstractmethod
    def _finer_grid(self, answer: A, is_sound: bool, may_drop_steps: bool) -> G | None: ...

    @abc.abstractmethod
    def _coarser_grid(self) -> G:
        """On rank 0."""

    @abc.abstractmethod
    def _transfer(self, grid: G) -> Transfer:
        """To that grid. On rank 0."""

    @functools.cached_property
    def _own_visits(self) -> list[Visit]:
        """A few nodes at every time, and many at the start and at each condition."""
        problem = self._context.problem
        rng = np.random.default_rng(0)
        visits = []
        for times in (from_within(self._times), np.array([problem.horizon[0], *problem.condition_times])):
            count = min(math.ceil(VISIT_POINTS / len(times)), self.size.unknowns)
            points = [rng.choice(self._cells_at(t).points, count, replace=False) for t in times]
            visits.append(Visit(times, np.array(points)))
        return visits

    def _sweep(self, multiplier: Floats, residual: float) -> None:
        if self._swept is not multiplier:
            self.backward(multiplier, residual, 1.0)
            self.forward()

    def _unbiased_dual(self, multiplier: Floats) -> float:
        """With no penalty, and without the grid's `bias`."""
        path_cost = 0.0
        if self.dual.has_field or self._context.survey.jumps:  # only these need the density
            self._sweep(multiplier, DUAL_RESIDUAL)
            path_cost = self.dual.path_cost(self._measured)
        elif self._swept is not multiplier:
            self.backward(multiplier, DUAL_RESIDUAL, 1.0)
            self._swept = None
        return self.dual.reward(multiplier) - float(self._start @ self.ends.initial) + path_cost - self.bias()

    def _at_cliffs(self) -> list[tuple[Condition, Floats]]:
        """The conditions whose costs jump in the state, each with the masses then."""
        conditions = enumerate(self._context.problem.conditions)
        return [(part, self.masses_at(k)) for k, part in conditions if self._context.survey.jumps.in_cost_of(part)]

    def _gathered(self) -> tuple[History, History]:
        """The swept values and the masses at each time, whole. Only rank 0 may read them."""
        is_root = self._team.everyone.rank == 0
        width = len(self.ends.initial) if is_root else 0
        values = History(len(self._times), width, self._scratch)
        masses = History(len(self._times), width, self._scratch)

        def gather() -> None:
            sweeps = self._sweeps
            for k in range(len(self._times)):
                value = sweeps.operator.whole(sweeps.history[2 * k])
                mass = sweeps.operator.whole(sweeps.masses[k])
                if is_root:
                    values[k] = value
                    masses[k] = mass
            values.check()
            masses.check()

        self._team.run(gather)
        return values, masses
