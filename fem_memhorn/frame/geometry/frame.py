"""A lattice that moves with time, and the quadratic that is subtracted from S on it."""

from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.geometry import Lattice, Quadratic, break_steps
from fem_memhorn.runtime.arrays import Floats, Ints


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
        n = len(self.counts)
        sizes = row[1 + 2 * (n + n * n) :]
        log_widths, below, log_gaps = sizes[:n], sizes[n : 2 * n], sizes[2 * n :]
        axes, first = [], 0
        for k, count in enumerate(self.counts):
            last = first + (count if self.periods[k] else count - 1)
            places = np.concatenate([[0], np.exp(log_gaps[first:last]).cumsum()])
            axes.append(np.exp(log_widths[k]) * (places[:count] / places[-1] - below[k]))
            first = last
        return Lattice(*self.linear(row), axes, self.periods)

    def joined(self, stops: list[int]) -> "Frame":
        """Alike on both sides of each break. At the steps `stops` S jumps, and so the reference may."""
        n, rows = len(self.counts), self.rows.copy()
        for k in break_steps(self.times):
            both = np.s_[k : k + 2, 1 + n + n * n if k in stops else 0 :]
            rows[both] = rows[both].mean(0)
        return replace(self, rows=rows)

    @property
    def has_reference(self) -> bool:
        return bool((self.rows != self.without_reference().rows).any())

    @property
    def is_still(self) -> bool:
        return bool((abs(self.rows - self.rows[0]) <= 1e-13 * abs(self.rows[0])).all())

    def without_reference(self) -> "Frame":
        n = len(self.counts)
        return replace(self, rows=self.rows * (np.arange(self.rows.shape[1]) > n + n * n))

    def linear(self, row: Floats) -> tuple[Floats, Floats]:
        """The centre and the shear."""
        n = len(self.counts)
        part = row[1 + n + n * n :]
        return part[:n], part[n : n + n * n].reshape(n, n)

    def reference(self, row: Floats) -> Quadratic:
        n = len(self.counts)
        return Quadratic(row[0], row[1 : 1 + n], row[1 + n : 1 + n + n * n].reshape(n, n))


def _pack(lattice: Lattice, reference: Quadratic) -> Floats:
    """The reference, centre, shear, log widths, the share of each width below the centre, and the log gaps."""
    closed = lattice.closed_axes
    widths = np.array([np.ptp(axis) for axis in closed])
    below = -np.array([axis[0] for axis in closed]) / widths
    log_gaps = [np.log(np.diff(axis) / width) for axis, width in zip(closed, widths, strict=True)]
    quadratic = [[reference.height], reference.slope, reference.curvature.ravel()]
    return np.concatenate([*quadratic, lattice.centre, lattice.shear.ravel(), np.log(widths), below, *log_gaps])
