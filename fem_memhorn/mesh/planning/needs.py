"""What a path needs of a grid, and the lattices and times that give it.

One number, the `fineness`, scales the whole grid. It is about the number of cells across one standard deviation of
the density. The figures here and in `planner.py` are for two states, and `per_axis` converts them.
"""

import math
from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry import middles, slowly_growing
from fem_memhorn.geometry.times import regraded
from fem_memhorn.runtime.arrays import Floats

GROWTH = 0.25  # of the spacing, from one cell to the next
FEWEST_CELLS = 3.5  # along an axis, at fineness 1
RESOLVES_FLOW = 4.6  # the fineness that brings the cell Péclet number to 1, which ends the upwinding


def per_axis(in_a_plane: float, dim: int) -> float:
    """The count or the factor along each of `dim` axes that makes as many cells as this one does along two."""
    return math.pow(in_a_plane, 2 / dim)


@dataclass
class Needs:
    """At fineness 1."""

    axes: list[Floats]  # of the lattice on which the path was read
    for_shape: list[Floats]  # nodes per unit length between those of each axis, to resolve the density
    for_flow: list[Floats]  # the same, to resolve the drift
    times: Floats
    steps_taken: Floats  # up to each of the times
    # Along each axis: for cells of size h, the drift needs no upwinding below Péclet number reach / h.
    reach: Floats
    sizes: Floats | None = None  # of unstructured cells, at the points of `axes`

    def lattice(self, fineness: float, flow_share: float = 1.0) -> list[Floats]:
        """The axes of a lattice, with that share of the nodes that the drift asks for."""
        dim = len(self.axes)
        fewest_cells = per_axis(FEWEST_CELLS, dim) * fineness
        flow_scale = flow_share * math.sqrt(fineness / per_axis(RESOLVES_FLOW, dim))
        axes = []
        for axis, for_shape, for_flow in zip(self.axes, self.for_shape, self.for_flow, strict=True):
            nodes_per_length = np.maximum(fineness * for_shape, flow_scale * for_flow)
            nodes_per_length = np.maximum(nodes_per_length, fewest_cells / np.ptp(axis))
            axes.append(_graded(axis, nodes_per_length))
        return axes

    def step_count(self, fineness: float) -> int:
        return math.ceil(fineness * self.steps_taken[-1])

    def time_grid(self, steps: int) -> Floats:
        return np.interp(np.linspace(0, self.steps_taken[-1], steps + 1), self.steps_taken, self.times)


def _graded(axis: Floats, nodes_per_length: Floats) -> Floats:
    """Nodes at that density or more, whose spacing changes slowly."""
    cuts = regraded(axis, 8 * (len(axis) - 1))  # the new nodes may be closer than the old
    centres = middles(cuts)
    wanted = 1 / np.interp(centres, middles(axis), nodes_per_length)
    spacing = slowly_growing(wanted, GROWTH * (centres - cuts[0]))
    cells_so_far = np.r_[0, np.cumsum(np.diff(cuts) / spacing)]
    total = cells_so_far[-1]
    return np.interp(np.linspace(0, total, math.ceil(total) + 1), cells_so_far, cuts)
