"""Choosing each unstructured mesh for three states."""

import dataclasses
import math

import numpy as np

from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.planning.grading import mean_size, smoothed
from fem_memhorn.mesh.planning.needs import Needs
from fem_memhorn.mesh.planning.path import Rows
from fem_memhorn.mesh.planning.planner import FIRST_STEPS, GROWTH, LEAST_GAIN, SMALL_GRID, Planner

PILOT = 1.0  # its fineness
FIRST = 2.3  # that of the first real grid
SPLIT = 1.33  # of the fineness, from one grid to the next: more than a lattice's, since the meshes are not nested
DRAFT = PILOT * SPLIT  # the fineness of a draft along the pilot's path
USUAL_SIDES = 2.0  # the fineness at which a circle gets the usual number of sides


class TetrahedraPlanner(Planner):
    """All the sizes shrink by one factor from grid to grid. The meshes are not nested, but their errors are in step."""

    def pilot(self) -> MeshGrid:
        needs = self._survey.needs
        assert needs.sizes is not None
        # The path between the ends is not yet known, so the pilot is nowhere coarser than a small, even grid.
        even_size = PILOT * np.cbrt(self.shape.outline.volumes.sum() / SMALL_GRID)
        needs = dataclasses.replace(needs, sizes=np.minimum(needs.sizes, even_size))
        return self._first(needs) if self._settings.plain else self._grid(needs, PILOT, pilot=True)

    def finer(self, last: MeshGrid, density: Rows, control: Rows) -> MeshGrid | None:
        if last.pilot or last.draft or last.sizes is None:
            needs = self._needs_on(last, density, control)
            is_draft = last.pilot and not self._has_small_uniform_mesh()
            grid = self._grid(needs, DRAFT if is_draft else FIRST)
            return dataclasses.replace(grid, draft=is_draft, damping=last.damping)
        room = self._most_nodes(last.times) / len(last.mesh.points)
        ratio = min(self._split, np.cbrt(room))
        if self.is_chosen(last) or ratio < LEAST_GAIN:
            return None
        grid = self._scaled(last, ratio)
        # A mesh of the user's may be finer than was asked for.
        while len(grid.mesh.points) < LEAST_GAIN * len(last.mesh.points):
            grid = self._scaled(grid, LEAST_GAIN)
        return grid

    def is_chosen(self, grid: MeshGrid) -> bool:
        return self._uniform is not None and not (grid.pilot or grid.draft)

    @property
    def _split(self) -> float:
        return SPLIT

    def _has_small_uniform_mesh(self) -> bool:
        """A large mesh of the user's choice is reached through a draft of ours, which is cheap to iterate on."""
        return self._uniform is not None and self._nodes(self._uniform) < GROWTH * SMALL_GRID

    def _first(self, needs: Needs) -> MeshGrid:
        return self._grid(needs, FIRST)

    def _grid(self, needs: Needs, fineness: float, pilot: bool = False, last: MeshGrid | None = None) -> MeshGrid:
        assert needs.sizes is not None
        in_time = self._pilot_fineness if pilot else FIRST_STEPS * self._first_fineness  # as on a lattice
        times = self._times_at(needs, in_time, pilot)
        if self._uniform is not None and fineness == FIRST:
            cell_volume = math.prod(axis[1] - axis[0] for axis in self._uniform)
            sizes = np.full(needs.sizes.shape, np.cbrt(cell_volume))
            ratio = 1.0
        else:
            sizes = smoothed(needs.axes, needs.sizes / fineness)
            room = self._early_budget(times, pilot) / self.shape.node_count(needs.axes, sizes)
            ratio = np.cbrt(min(room, 1))
        unmeshed = MeshGrid(self.shape.outline, times, needs.axes, fineness, pilot, False, on_cells=True, sizes=sizes)
        return dataclasses.replace(self._scaled(unmeshed, ratio), is_split=False)

    def _scaled(self, last: MeshGrid, ratio: float) -> MeshGrid:
        assert last.sizes is not None
        sizes = last.sizes / ratio
        fineness = last.fineness * ratio
        mesh = self.shape.graded(last.axes, sizes, max(fineness, PILOT) / USUAL_SIDES)
        size = mean_size(mesh, last.axes, sizes)
        return dataclasses.replace(last, mesh=mesh, sizes=sizes, cell_size=size, fineness=fineness, is_split=True)
