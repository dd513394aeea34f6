"""A lattice that moves with time, and the quadratic that is subtracted from S on it."""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_memhorn.geometry import Lattice, Quadratic, break_steps
from fem_memhorn.runtime.arrays import Floats, Ints

UNMOVED = 1e-12  # a relative move of the nodes that is only round-off


class _Columns(NamedTuple):
    """Where each part lies in a frame's row. Stored files rely on this order."""

    height: slice  # of the reference, like the next two
    slope: slice
    curvature: slice
    centre: slice
    shear: slice
    log_widths: slice
    below: slice  # the share of each width that lies below the centre
    log_gaps: slice  # between the nodes, as shares of the width, for one axis after another


@functools.cache
def _columns(n: int) -> _Columns:
    starts = list(itertools.accumulate([1, n, n * n, n, n * n, n, n], initial=0))
    return _Columns(*(slice(start, stop) for start, stop in itertools.pairwise([*starts, None])))


@dataclass
class Frame:
    """One row of numbers for each time. Any mix of rows is a valid lattice, since sizes are logarithms."""

    times: Floats
    rows: Floats
    counts: Ints  # nodes along each axis
    periods: Floats

    @classmethod
    def of(cls, times: Floats, lattices: list[Lattice], references: list[Quadratic]) -> "Frame":
        rows = np.array([_pack(lattice, reference) for lattice, reference in zip(lattices, references, strict=True)])
        return cls(times, rows, np.array(lattices[0].shape, np.int64), lattices[0].periods)

    def lattice(self, row: Floats) -> Lattice:
        columns = _columns(len(self.counts))
        widths = np.exp(row[columns.log_widths])
        below = row[columns.below]
        log_gaps = row[columns.log_gaps]
        axes = []
        first = 0
        for k, count in enumerate(self.counts):
            last = first + (count if self.periods[k] else count - 1)
            places = np.concatenate([[0], np.exp(log_gaps[first:last]).cumsum()])
            axes.append(widths[k] * (places[:count] / places[-1] - below[k]))
            first = last
        return Lattice(*self.linear(row), axes, self.periods)

    def joined(self, stops: list[int]) -> "Frame":
        """Alike on both sides of each break. At the steps `stops` S jumps, and so the reference may."""
        rows = self.rows.copy()
        for k in break_steps(self.times):
            first_column = self._reference_width if k in stops else 0
            both_sides = rows[k : k + 2, first_column:]
            both_sides[:] = both_sides.mean(0)
        return replace(self, rows=rows)

    @property
    def has_reference(self) -> bool:
        return bool(self.rows[:, : self._reference_width].any())

    @property
    def is_still(self) -> bool:
        return bool((abs(self.rows - self.rows[0]) <= UNMOVED * abs(self.rows[0])).all())

    def without_reference(self) -> "Frame":
        rows = self.rows.copy()
        rows[:, : self._reference_width] = 0
        return replace(self, rows=rows)

    def linear(self, row: Floats) -> tuple[Floats, Floats]:
        """The centre and the shear."""
        n = len(self.counts)
        columns = _columns(n)
        return row[columns.centre], row[columns.shear].reshape(n, n)

    def reference(self, row: Floats) -> Quadratic:
        n = len(self.counts)
        columns = _columns(n)
        return Quadratic(row[columns.height][0], row[columns.slope], row[columns.curvature].reshape(n, n))

    @property
    def _reference_width(self) -> int:
        return int(_columns(len(self.counts)).curvature.stop)


def _pack(lattice: Lattice, reference: Quadratic) -> Floats:
    """In the order of `_Columns`."""
    closed = lattice.closed_axes
    widths = np.array([np.ptp(axis) for axis in closed])
    below = -np.array([axis[0] for axis in closed]) / widths
    log_gaps = [np.log(np.diff(axis) / width) for axis, width in zip(closed, widths, strict=True)]
    quadratic = [[reference.height], reference.slope, reference.curvature.ravel()]
    return np.concatenate([*quadratic, lattice.centre, lattice.shear.ravel(), np.log(widths), below, *log_gaps])
