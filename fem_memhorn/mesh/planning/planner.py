"""Choosing each grid from the path found on the last one."""

import dataclasses
import math

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import middles, step_count
from fem_memhorn.geometry.times import regraded
from fem_memhorn.mesh.geometry.domain.shape import Shape
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.operator.limits import has_limits, why_edges_cannot_limit
from fem_memhorn.mesh.planning.needs import Needs, per_axis
from fem_memhorn.mesh.planning.path import Rows, needs_of, path_on_grid, stretched_path
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.model import MAX_NODES, MAX_STEPS, Problem, Settings
from fem_memhorn.recursion.guess import Earlier
from fem_memhorn.runtime.arrays import ROUND_OFF, Floats
from fem_memhorn.survey import planned_times, steps_toward_a_jump

PILOT = 3.0  # its fineness
FIRST = 5.0  # the fineness of the first real grid
SPLIT = 1.4  # of the fineness, from one grid to the next, which about doubles the unknowns
LEAST_GAIN = 1.15  # a grid that is refined by less says little about the error
WORST_FIT = 1.6  # a lattice with cells this much wider than a new plan's is not worth splitting
MOST_REFINED = 2.5  # times the first grid's steps, on a mesh of the user's own, whose error then rules
FIRST_STEPS = 0.85  # of those planned, since steps are then added to measure their error

UNKNOWNS = {2: 150_000, 3: 80_000}  # the default max_unknowns, by the number of states, as the manual promises
USUAL_STEPS = 80  # max_unknowns is meant for this many steps, and shrinks with more
SMALL_GRID = 2000  # unknowns, which any grid may have
GROWTH = 3.0  # of the unknowns: a grid with more is reached through a coarser one, which is cheap to iterate on
SHRINK = 0.97  # at each step of the search for a lattice that fits


class Planner:
    """Used on rank 0 alone."""

    def __init__(self, problem: Problem, settings: Settings, shape: Shape, survey: MeshSurvey) -> None:
        self.shape = shape
        self._problem = problem
        self._settings = settings
        self._survey = survey
        self._dim = shape.outline.dim
        self._chart = survey.chart
        self._pilot_fineness = per_axis(PILOT, self._dim)
        self._first_fineness = per_axis(FIRST, self._dim)
        self._uniform = self._uniform_axes()
        self._is_given = settings.plain or shape.fixed or self._uniform is not None  # the mesh is not ours to refine

    def pilot(self) -> MeshGrid:
        if self._settings.plain:  # the paper's form has no pilot
            return self._first(self._survey.needs)
        return self._grid(self._survey.needs, self._pilot_fineness, pilot=True)

    def along(self, start: Earlier) -> MeshGrid:
        """An earlier path stands in for the pilot's."""
        axes = self._survey.needs.lattice(self._first_fineness)
        path = stretched_path(start, self._problem, axes)
        return self._first(needs_of(path, self._problem, self._survey))

    def finer(self, last: MeshGrid, density: Rows, control: Rows) -> MeshGrid | None:
        """From the path on the last grid. None if the settings allow no grid that is worth solving on."""
        ratio = self._split_ratio(last)
        may_split = ratio >= LEAST_GAIN and not last.draft and not self._is_given
        if may_split and last.is_split:
            return self._scaled(last, ratio)
        needs = self._needs_on(last, density, control)
        if last.pilot:
            return self._first(needs)
        if may_split and _fits(last.axes, needs.lattice(last.fineness)):
            return self._scaled(last, ratio)
        return self._planned_anew(needs, last)

    def is_chosen(self, grid: MeshGrid) -> bool:
        """Whether this is the mesh that the user asked for."""
        if self._uniform is None:
            return self.shape.fixed
        return all(map(np.array_equal, grid.axes, self._uniform))

    def coarser(self, grid: MeshGrid) -> MeshGrid:
        return self._scaled(grid, 1 / self._split)

    @property
    def _split(self) -> float:
        return per_axis(SPLIT, self._dim)

    def _first(self, needs: Needs) -> MeshGrid:
        """Where the order is in doubt it takes three grids to show it, so they begin one step coarser."""
        fineness = self._first_fineness
        if self._dim == 2 and not self._survey.traits.smooth and not self._is_given:
            fineness /= self._split
        return self._grid(needs, fineness)

    def _planned_anew(self, needs: Needs, last: MeshGrid) -> MeshGrid | None:
        """None if it gains too little on the last."""
        wanted = last.fineness if last.draft else last.fineness * self._split
        grid = self._grid(needs, wanted, last=last)
        if self.is_chosen(last):  # so only the steps can be refined
            gains_steps = len(grid.times) > LEAST_GAIN * len(last.times)
            is_worthwhile = gains_steps and wanted < MOST_REFINED * self._first_fineness
        else:
            gains_nodes = len(grid.mesh.points) >= LEAST_GAIN * len(last.mesh.points)
            is_worthwhile = gains_nodes or grid.fineness >= wanted or last.draft
        return grid if is_worthwhile else None

    def _needs_on(self, last: MeshGrid, density: Rows, control: Rows) -> Needs:
        path = path_on_grid(last, self._chart, density, control)
        return needs_of(path, self._problem, self._survey)

    def _split_ratio(self, last: MeshGrid) -> float:
        room = self._most_nodes(last.times) / self._nodes(last.axes)
        return float(min(self._split, room ** (1 / self._dim)))

    def _scaled(self, last: MeshGrid, ratio: float) -> MeshGrid:
        """The last grid with all its cells shrunk alike, so that the change in the cost can be extrapolated."""
        axes = [regraded(axis, math.floor(ratio * len(axis)) - 1) for axis in last.axes]
        mesh = self.shape.mesh(axes, self._chart)
        on_cells = needs_cells(self._problem, self.shape)
        fineness = ratio * last.fineness
        return dataclasses.replace(last, mesh=mesh, axes=axes, fineness=fineness, is_split=True, on_cells=on_cells)

    def _grid(self, needs: Needs, fineness: float, pilot: bool = False, last: MeshGrid | None = None) -> MeshGrid:
        times = self._times(needs, fineness, pilot, last)
        axes = needs.lattice(fineness)
        is_draft = False
        if self._uniform is not None and self._is_time_for_uniform(axes, pilot, last):
            axes = self._uniform
        elif not self.shape.fixed:
            flow_share = self._flow_share(needs, fineness, last, self._most_nodes(times))
            is_draft = flow_share * SPLIT < 1  # even a split would leave upwinding, which spoils the cost
            budget = self._most_nodes(times) if last else self._early_budget(times, pilot)
            axes, fineness = self._lattice_within(budget, needs, fineness, flow_share)

        mesh = last.mesh if last and self.is_chosen(last) else self.shape.mesh(axes, self._chart)
        return MeshGrid(
            mesh,
            times,
            axes,
            fineness,
            pilot,
            is_draft,
            central=self._central(needs),
            on_cells=needs_cells(self._problem, self.shape),
            damping=last.damping if last else 0,
        )

    def _flow_share(self, needs: Needs, fineness: float, last: MeshGrid | None, most_nodes: float) -> float:
        """Most epochs are spent before the drift is resolved, so its cells are added a part at a time."""
        for_shape = self._nodes(needs.lattice(fineness, flow_share=0))
        before = self._nodes(last.axes) if last else 0
        allowed = GROWTH * max(for_shape, before)
        share = 1.0
        while allowed < most_nodes and self._nodes(needs.lattice(fineness, share)) > allowed:
            share *= SHRINK
        return share

    def _lattice_within(
        self, budget: float, needs: Needs, fineness: float, flow_share: float
    ) -> tuple[list[Floats], float]:
        """The finest with no more nodes than that, or else a single cell; and its fineness."""
        axes = needs.lattice(fineness, flow_share)
        while self._nodes(axes) > budget and any(len(axis) > 2 for axis in axes):
            fineness *= SHRINK
            flow_share *= math.sqrt(SHRINK)  # since the cells for the drift go only as the root of the fineness
            axes = needs.lattice(fineness, flow_share)
        return axes, fineness

    def _central(self, needs: Needs) -> Floats | None:
        if self._settings.plain or not needs.reach.any():
            return None
        reach = np.maximum(needs.reach, ROUND_OFF * self._chart.outline.extent)
        return self._chart.inverse / reach[:, None]

    def _most_nodes(self, times: Floats) -> float:
        most = self._settings.max_unknowns or UNKNOWNS[self._dim]
        return most * min(1, math.sqrt(USUAL_STEPS / step_count(times)))

    def _early_budget(self, times: Floats, pilot: bool) -> float:
        """The nodes of a pilot or a first grid. They leave room for the two splits that show the error's order."""
        most = self._most_nodes(times)
        to_come = self._split**2
        if pilot:
            to_come *= self._first_fineness / self._pilot_fineness
        return max(most / to_come**self._dim, min(most, SMALL_GRID))

    def _times(self, needs: Needs, fineness: float, pilot: bool, last: MeshGrid | None) -> Floats:
        in_time = fineness
        if not (pilot or self._is_given):
            in_time = FIRST_STEPS * max(fineness, self._first_fineness)
        fewest = 0
        if last is not None:  # which may have needed more steps than were planned
            fewest = math.ceil(step_count(last.times) * math.sqrt(fineness / last.fineness))
        return self._times_at(needs, in_time, pilot, fewest)

    def _times_at(self, needs: Needs, in_time: float, pilot: bool, fewest: int = 0) -> Floats:
        """For a fineness `in_time`, unless the user gave the number of steps."""
        if "terminal_cost" in self._survey.jumps:
            elapsed = (needs.times - needs.times[0]) / np.ptp(needs.times)
            added = steps_toward_a_jump(elapsed, self._dim) / self._pilot_fineness
            needs = dataclasses.replace(needs, steps_taken=needs.steps_taken + added)
        usual = needs.step_count(in_time)
        given = None if pilot else self._settings.steps
        return planned_times(needs.time_grid, self._survey.instants, usual, given or fewest, given or MAX_STEPS)

    def _is_time_for_uniform(self, axes: list[Floats], pilot: bool, last: MeshGrid | None) -> bool:
        """A fine mesh of the user's choice is reached through one of ours, which is cheap to iterate on."""
        assert self._uniform is not None
        if last is not None or self._settings.plain:
            return True
        allowance = 1 if pilot else GROWTH
        return self._nodes(self._uniform) < allowance * self._nodes(axes)

    def _nodes(self, axes: list[Floats]) -> float:
        """About how many of the lattice's points are in the domain."""
        outline = self._chart.outline
        return math.prod(map(len, axes)) * outline.volumes.sum() / outline.extent.prod()

    def _uniform_axes(self) -> list[Floats] | None:
        """The lattice that `mesh_size` asks for."""
        if self._settings.mesh_size is None:
            return None
        sizes = np.array(self._settings.mesh_size)
        if self.shape.fixed:
            raise InputError("solver.mesh_size: cannot be used with domain.remesh = false")
        if sizes.shape not in ((), (self._dim,)):
            raise InputError(f"solver.mesh_size: expected one size or {self._dim}, got {len(sizes)}")
        outline = self._chart.outline
        with np.errstate(over="ignore"):
            cells_per_length = np.linalg.norm(self._chart.basis.T / sizes, axis=1)
            cells = np.ceil(outline.extent * cells_per_length - ROUND_OFF)
            counts = np.maximum(cells, 2) + 1
            total = counts.prod()
        if total > MAX_NODES:
            raise InputError(f"solver.mesh_size: would make {total:.3g} nodes, past the limit of {MAX_NODES:,}")
        return outline.even_axes(counts)


def _fits(axes: list[Floats], wanted: list[Floats]) -> bool:
    """Whether the cells are narrow enough, on average over the wanted ones."""
    for axis, better in zip(axes, wanted, strict=True):
        cells = axis[1:-1].searchsorted(middles(better))
        excess = np.diff(axis)[cells] / np.diff(better)
        if np.mean(excess**2) > WORST_FIT**2:
            return False
    return True


def needs_cells(problem: Problem, shape: Shape) -> bool:
    """Whether the edges cannot carry the problem. They can on a lattice, and on any triangles if nothing is limited."""
    if not shape.takes_a_lattice:
        return shape.outline.dim == 3 or has_limits(problem)
    return has_limits(problem) and why_edges_cannot_limit(problem, shape.outline) is not None
