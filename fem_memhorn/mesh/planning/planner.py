"""Choosing each grid from the path found on the last one."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import arrivals, dual_lengths, lattice_volumes, middles, step_count
from fem_memhorn.geometry.times import regraded
from fem_memhorn.mesh.geometry.chart import spread
from fem_memhorn.mesh.geometry.domain.shape import Shape
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.operator.limits import has_limits, why_edges_cannot_limit
from fem_memhorn.mesh.planning.fine_lattice import target_at
from fem_memhorn.mesh.planning.resolution import Needs, Snapshot, measure, with_cliffs
from fem_memhorn.mesh.planning.survey import MeshSurvey
from fem_memhorn.model import MAX_NODES, MAX_STEPS, Problem, Settings
from fem_memhorn.recursion.guess import Earlier
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import planned_times, steps_toward_a_jump

# The fineness of the pilot and of the first real grid, and the factor from one grid to the next.
PILOT, FIRST, RATIO = {2: 3.0, 3: 1.8}, {2: 5.0, 3: 2.7}, {2: 1.45, 3: 1.4}
IN_TIME = {2: 1.0, 3: 1.2}  # three states get coarser meshes, but no fewer steps
UNKNOWNS = {2: 150_000, 3: 80_000}  # the default max_unknowns
GROWTH = 3.0  # of the unknowns, from one grid to the next
FIRST_STEPS = 0.85  # of those planned, since steps are then added to measure their error
SPLIT, LEAST_SPLIT = {2: 1.4, 3: 1.3}, 1.15  # of the cells along each axis; a smaller gain says little about the error
WORST_FIT = 1.6  # a lattice with cells this much wider than a new plan's is not worth splitting
USUAL_STEPS = 80  # max_unknowns is meant for this many steps, and shrinks with more
PILOT_SHARE, FIRST_SHARE = 0.05, 0.25  # of max_unknowns, which leaves room for the later grids
SMALL_GRID = 2000  # unknowns, which any grid may have
LEAST_GAIN = 1.2  # of the unknowns or the steps; a grid that gains less says nothing new
MOST_REFINED = 2.5  # times the first grid's steps, on a mesh of the user's own, whose error then rules
DRAFT_BELOW = 0.7  # of the cells that the drift asks for; with fewer, upwinding spoils the cost
SHRINK, FLOW_SHRINK, COARSEST = 0.97, 0.9, 0.1  # the steps of the search for a lattice that fits, and where it ends
WORTH_A_DETOUR = 4  # times our own mesh's unknowns: a mesh of the user's that has more is reached through ours
LOOKS = 48  # times at which a path is read

type Rows = Callable[[int], Floats]  # nodal values at each of a grid's times
type PathField = Callable[[float, Floats], Floats]


class Planner:
    """Used on rank 0 alone."""

    def __init__(self, problem: Problem, settings: Settings, shape: Shape, survey: MeshSurvey) -> None:
        self._problem, self._settings, self.shape, self._survey = problem, settings, shape, survey
        self._dim, self._chart = shape.outline.dim, survey.chart
        self._uniform = self._uniform_axes()
        self._is_given = settings.plain or shape.fixed or self._uniform is not None  # the mesh is not ours to refine

    def pilot(self) -> MeshGrid:
        if self._settings.plain:  # the paper's form has no pilot
            return self._first(self._survey.needs)
        return self._grid(self._survey.needs, PILOT[self._dim], pilot=True)

    def along(self, start: Earlier) -> MeshGrid:
        """An earlier path, stretched to this horizon, stands in for the pilot's."""
        times = np.interp(start.times, start.times[[0, -1]], self._problem.horizon)

        def stretched(field: PathField) -> PathField:
            return lambda t, x: field(float(np.interp(t, times, start.times)), x)

        axes = self._survey.needs.lattice(FIRST[self._dim])
        return self._first(self._needs(times, stretched(start.density), stretched(start.control), axes))

    def finer(self, last: MeshGrid, density: Rows, control: Rows) -> MeshGrid | None:
        """From the path on the last grid. None if the settings allow no grid that is worth solving on."""
        if last.is_split and (split := self._split(last)) is not None:
            return split
        needs = self._needs_on(last, density, control)
        if last.pilot:
            return self._first(needs)
        if self._fits(last.axes, needs.lattice(last.fineness)) and (split := self._split(last)) is not None:
            return split
        wanted = last.fineness * (1 if last.draft else RATIO[self._dim])
        grid = self._grid(needs, wanted, last=last)
        if self.is_chosen(last):
            gains = len(grid.times) > LEAST_GAIN * len(last.times)
            return grid if gains and wanted < MOST_REFINED * FIRST[self._dim] else None
        at_the_limit = grid.fineness < wanted and len(grid.mesh.points) < LEAST_GAIN * len(last.mesh.points)
        return None if at_the_limit and not last.draft else grid

    def is_chosen(self, grid: MeshGrid) -> bool:
        """Whether this is the mesh that the user asked for."""
        return self.shape.fixed or (self._uniform is not None and all(map(np.array_equal, grid.axes, self._uniform)))

    def coarser(self, grid: MeshGrid) -> MeshGrid:
        return self._scaled(grid, 1 / SPLIT[self._dim])

    def _first(self, needs: Needs) -> MeshGrid:
        """Where the order is in doubt it takes three grids to show it, so they begin one step coarser."""
        takes_three = self._dim == 2 and not self._survey.traits.smooth and not self._is_given
        return self._grid(needs, FIRST[self._dim] / (SPLIT[self._dim] if takes_three else 1))

    def _needs_on(self, last: MeshGrid, density: Rows, control: Rows) -> Needs:
        places = last.mesh.locate_nearest(self._chart.lattice(last.axes)[1])

        def field(read: Rows) -> PathField:
            return lambda t, _: last.mesh.interpolate(read(int(last.times.searchsorted(t))), places)

        return self._needs(last.times, field(density), field(control), last.axes)

    def _needs(self, times: Floats, density: PathField, control: PathField, axes: list[Floats]) -> Needs:
        """What a path needs, read on a lattice."""
        problem, count = self._problem, min(len(times), LOOKS)
        stops = times[arrivals(times, problem.condition_times)]
        times = times[np.linspace(0, len(times) - 1, count).round().astype(int)]
        inside, x = self._chart.lattice(axes)

        def snapshots() -> Iterator[Snapshot]:
            for t, duration in zip(times, dual_lengths(times), strict=True):
                velocity = problem.drift(t, x) + np.einsum("kij,kj->ki", problem.input(t, x), control(t, x))
                peclet = np.einsum("kij,kj->ki", np.linalg.inv(problem.diffusion(t, x)), velocity)
                along_axes = spread(inside, peclet @ self._chart.basis)
                yield Snapshot(spread(inside, density(t, x).ravel()), along_axes, duration)
            for condition, t in zip(problem.conditions, stops, strict=True):
                if condition.target is not None:
                    reached = density(t, x).ravel() * lattice_volumes(axes)[inside]
                    yield Snapshot(spread(inside, target_at(condition, x, reached)))

        needs, lam = measure(axes, inside, snapshots(), times, self._chart), self._survey.traits.safe_lambda
        for condition, t in zip(problem.conditions, stops, strict=True):
            if condition.cost is not None and condition.cost.key in self._survey.jumps:
                then, cost = density(t, x).ravel(), condition.cost(condition.time, x)
                needs = with_cliffs(needs, inside, spread(inside, then), spread(inside, cost), lam)
        return needs

    def _split(self, last: MeshGrid) -> MeshGrid | None:
        """The last grid with all its cells shrunk alike, so that the change in the cost can be extrapolated."""
        if last.draft or self._is_given:
            return None
        ratio = min(SPLIT[self._dim], (self._most(step_count(last.times)) / self._nodes(last.axes)) ** (1 / self._dim))
        return self._scaled(last, ratio) if ratio >= LEAST_SPLIT else None

    def _scaled(self, last: MeshGrid, ratio: float) -> MeshGrid:
        axes = [regraded(axis, math.floor(ratio * len(axis)) - 1) for axis in last.axes]
        mesh = self.shape.mesh(axes, self._chart)
        grid = dataclasses.replace(last, mesh=mesh, axes=axes, fineness=ratio * last.fineness, is_split=True)
        grid.on_cells = needs_cells(self._problem, self.shape)
        return grid

    def _fits(self, axes: list[Floats], wanted: list[Floats]) -> bool:
        """Whether the cells are narrow enough, on average over the wanted ones."""
        for axis, better in zip(axes, wanted, strict=True):
            widths = np.diff(axis)[axis.searchsorted(middles(better)).clip(1, len(axis) - 1) - 1]
            if np.mean((widths / np.diff(better)) ** 2) > WORST_FIT**2:
                return False
        return True

    def _most(self, steps: int) -> float:
        return (self._settings.max_unknowns or UNKNOWNS[self._dim]) * min(1, math.sqrt(USUAL_STEPS / steps))

    def _grid(self, needs: Needs, fineness: float, pilot: bool = False, last: MeshGrid | None = None) -> MeshGrid:
        times, axes, draft = self._times(needs, fineness, pilot, last), needs.lattice(fineness), False
        if self._uniform is not None and self._is_time_for_uniform(axes, pilot, last):
            axes = self._uniform
        elif not self.shape.fixed:
            most = self._most(step_count(times))
            flow_share = self._flow_share(needs, fineness, last, most)
            axes, draft = needs.lattice(fineness, flow_share), flow_share < DRAFT_BELOW
            budget = max(most * (PILOT_SHARE if pilot else 1 if last else FIRST_SHARE), min(most, SMALL_GRID))
            while self._nodes(axes) > budget and fineness > COARSEST:
                fineness, flow_share = SHRINK * fineness, SHRINK**0.5 * flow_share
                axes = needs.lattice(fineness, flow_share)
        mesh = last.mesh if last and self.is_chosen(last) else self.shape.mesh(axes, self._chart)
        central = None
        if needs.reach.any() and not self._settings.plain:
            central = self._chart.inverse / np.maximum(needs.reach, 1e-9 * self._chart.outline.extent)[:, None]
        return MeshGrid(
            mesh,
            times,
            axes,
            fineness,
            pilot,
            draft,
            central,
            on_cells=needs_cells(self._problem, self.shape),
            damping=last.damping if last else 0,
        )

    def _flow_share(self, needs: Needs, fineness: float, last: MeshGrid | None, most: float) -> float:
        """Most epochs are spent before the drift is resolved, so its cells are added a part at a time."""
        for_shape = self._nodes(needs.lattice(fineness, 0))
        allowed, share = GROWTH * max(for_shape, self._nodes(last.axes) if last else 0), 1.0
        while allowed < most and self._nodes(needs.lattice(fineness, share)) > allowed:
            share *= FLOW_SHRINK
        return share

    def _times(self, needs: Needs, fineness: float, pilot: bool, last: MeshGrid | None) -> Floats:
        in_time = fineness if pilot or self._is_given else FIRST_STEPS * max(fineness, FIRST[self._dim])
        # The last grid may have needed more steps than were planned.
        fewest = 0 if last is None else math.ceil(step_count(last.times) * math.sqrt(fineness / last.fineness))
        return self._times_at(needs, in_time, pilot, fewest)

    def _times_at(self, needs: Needs, in_time: float, pilot: bool, fewest: int = 0) -> Floats:
        if "terminal_cost" in self._survey.jumps:
            added = steps_toward_a_jump((needs.times - needs.times[0]) / np.ptp(needs.times), self._dim)
            needs = dataclasses.replace(needs, steps_taken=needs.steps_taken + added / PILOT[self._dim])
        usual, given = needs.step_count(in_time * IN_TIME[self._dim]), None if pilot else self._settings.steps
        return planned_times(needs.time_grid, self._survey.instants, usual, given or fewest, given or MAX_STEPS)

    def _is_time_for_uniform(self, axes: list[Floats], pilot: bool, last: MeshGrid | None) -> bool:
        """A fine mesh of the user's choice is reached through one of ours, which is cheap to iterate on."""
        assert self._uniform is not None
        if last is not None or self._settings.plain:
            return True
        return self._nodes(self._uniform) < (1 if pilot else WORTH_A_DETOUR) * self._nodes(axes)

    def _nodes(self, axes: list[Floats]) -> float:
        outline = self._chart.outline
        return math.prod(map(len, axes)) * outline.volumes.sum() / outline.extent.prod()

    def _uniform_axes(self) -> list[Floats] | None:
        if self._settings.mesh_size is None:
            return None
        sizes, outline = np.array(self._settings.mesh_size), self._chart.outline
        if self.shape.fixed:
            raise InputError("solver.mesh_size: cannot be used with domain.remesh = false")
        if sizes.shape not in ((), (self._dim,)):
            raise InputError(f"solver.mesh_size: expected one size or {self._dim}, got {len(sizes)}")
        with np.errstate(over="ignore"):
            per_length = np.linalg.norm(self._chart.basis.T / sizes, axis=1)
            counts = np.maximum(np.ceil(outline.extent * per_length - 1e-9), 2) + 1
            if counts.prod() > MAX_NODES:
                raise InputError(
                    f"solver.mesh_size: would make {counts.prod():.3g} nodes, past the limit of {MAX_NODES:,}"
                )
        return outline.even_axes(counts)


def needs_cells(problem: Problem, shape: Shape) -> bool:
    """Whether the edges cannot carry the problem. They can on a lattice, and on any triangles if nothing is limited."""
    if not shape.takes_a_lattice:
        return shape.outline.dim == 3 or has_limits(problem)
    return has_limits(problem) and why_edges_cannot_limit(problem, shape.outline) is not None
