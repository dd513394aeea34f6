"""Choosing each unstructured mesh for three states."""

import dataclasses
import math

import numpy as np

from fem_memhorn.geometry import step_count
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.planning.grading import mean_size, smoothed
from fem_memhorn.mesh.planning.planner import (
    FIRST_SHARE,
    LEAST_GAIN,
    LEAST_SPLIT,
    PILOT_SHARE,
    SMALL_GRID,
    WORTH_A_DETOUR,
    Planner,
    Rows,
)
from fem_memhorn.mesh.planning.resolution import Needs
from fem_memhorn.runtime.arrays import Floats

# The fineness of the pilot, of a draft along its path, and of the first real grid; and the factor from one to the next.
PILOT, DRAFT, FIRST, SPLIT = 1.0, 1.4, 2.3, 1.33
PILOT_STEPS, FIRST_STEPS = 1.8, 2.2  # their fineness in time
PILOT_CELLS = 1500  # spread evenly, since the path between the ends is not yet known
USUAL_SIDES = 2.0  # the fineness at which a circle gets the usual number of sides


class TetrahedraPlanner(Planner):
    """All the sizes shrink by one factor from grid to grid. The meshes are not nested, but their errors are in step."""

    def pilot(self) -> MeshGrid:
        needs = self._survey.needs
        assert needs.sizes is not None
        even = PILOT * np.cbrt(self.shape.outline.volumes.sum() / PILOT_CELLS)
        needs = dataclasses.replace(needs, sizes=np.minimum(needs.sizes, even))
        return self._first(needs) if self._settings.plain else self._grid(needs, PILOT, pilot=True)

    def finer(self, last: MeshGrid, density: Rows, control: Rows) -> MeshGrid | None:
        if last.pilot or last.draft or last.sizes is None:
            needs, is_draft = self._needs_on(last, density, control), last.pilot and not self._is_small(self._uniform)
            grid = self._grid(needs, DRAFT if is_draft else FIRST)
            return dataclasses.replace(grid, draft=is_draft, damping=last.damping)
        ratio = min(SPLIT, np.cbrt(self._most(step_count(last.times)) / len(last.mesh.points)))
        if self.is_chosen(last) or ratio < LEAST_SPLIT:
            return None
        grid = self._scaled(last, ratio)
        # A mesh of the user's may be finer than was asked for.
        while len(grid.mesh.points) < LEAST_GAIN * len(last.mesh.points):
            grid = self._scaled(grid, LEAST_SPLIT)
        return grid

    def is_chosen(self, grid: MeshGrid) -> bool:
        return self._uniform is not None and not (grid.pilot or grid.draft)

    def _is_small(self, axes: list[Floats] | None) -> bool:
        """A large mesh of the user's choice is reached through a draft of ours, which is cheap to iterate on."""
        return axes is not None and self._nodes(axes) < WORTH_A_DETOUR * SMALL_GRID

    def _first(self, needs: Needs) -> MeshGrid:
        return self._grid(needs, FIRST)

    def _grid(self, needs: Needs, fineness: float, pilot: bool = False, last: MeshGrid | None = None) -> MeshGrid:
        assert needs.sizes is not None
        times = self._times_at(needs, PILOT_STEPS if pilot else FIRST_STEPS, pilot)
        sizes = smoothed(needs.axes, needs.sizes / fineness)
        nodes = self.shape.node_count(needs.axes, sizes)
        most = self._most(step_count(times))
        shrink = np.cbrt(min(max(most * (PILOT_SHARE if pilot else FIRST_SHARE / 2), min(most, SMALL_GRID)) / nodes, 1))
        if self._uniform is not None and fineness == FIRST:
            sizes, shrink = np.full(sizes.shape, np.cbrt(math.prod(axis[1] - axis[0] for axis in self._uniform))), 1
        grid = MeshGrid(self.shape.outline, times, needs.axes, fineness, pilot, False, on_cells=True, sizes=sizes)
        return dataclasses.replace(self._scaled(grid, shrink), is_split=False)

    def _scaled(self, last: MeshGrid, ratio: float) -> MeshGrid:
        assert last.sizes is not None
        sizes, fineness = last.sizes / ratio, last.fineness * ratio
        mesh = self.shape.graded(last.axes, sizes, max(fineness, PILOT) / USUAL_SIDES)
        size = mean_size(mesh, last.axes, sizes)
        return dataclasses.replace(last, mesh=mesh, sizes=sizes, cell_size=size, fineness=fineness, is_split=True)
