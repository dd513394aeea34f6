"""A policy of either scheme, on a moving lattice that a few lines of C can read."""

import itertools
from dataclasses import dataclass

import numpy as np

from fem_memhorn.export.barriers import Barriers
from fem_memhorn.export.resampling import Source
from fem_memhorn.geometry import Space
from fem_memhorn.runtime.arrays import Floats, Ints

VALUE = np.dtype(np.int16)
PAST_LIMITS = 2.0  # times their range: a control that is clipped only after interpolation keeps its kink


@dataclass
class Tables:
    """Each array has a row for each time. Between two times every entry is linear, and so is u on each cell."""

    times: Floats
    centres: Floats
    unshears: Floats
    axes: list[Floats]
    gains: Floats  # on the distance beyond the axes
    offsets: Floats
    scales: Floats
    values: np.ndarray  # 16-bit: u = offset + scale × value, as (times, nodes, inputs)
    space: Space
    limits: Floats
    barriers: Barriers

    @classmethod
    def of(cls, source: Source, limits: Floats, times: Floats, counts: Ints, barriers: Barriers) -> "Tables":
        least, most = limits.T
        margin = PAST_LIMITS * (most - least)
        rows = []
        for t in times.tolist():
            lattice, control, gain = source.at(t, counts)
            offset, scale, value = _quantised(control.clip(least - margin, most + margin))
            rows.append((lattice.centre, lattice.unshear, gain @ lattice.shear, offset, scale, value, *lattice.axes))
        centres, unshears, gains, offsets, scales, values, *axes = map(np.array, zip(*rows, strict=True))
        return cls(times, centres, unshears, axes, gains, offsets, scales, values, source.space, limits, barriers)

    @property
    def counts(self) -> Ints:
        """Of the nodes along each axis."""
        return np.array([axis.shape[1] for axis in self.axes])

    def __call__(self, t: float, x: Floats) -> Floats:
        """As the C code has it, for points within the lattice's times and the walls."""
        after = int(self.times.searchsorted(t, "right"))
        k = min(max(after - 1, 0), len(self.times) - 2)
        share = (t - self.times[k]) / (self.times[k + 1] - self.times[k])

        def now(table: Floats) -> Floats:
            return np.asarray(table[k] + share * (table[k + 1] - table[k]))

        axes = [now(axis) for axis in self.axes]
        starts = np.array([axis[0] for axis in axes])
        ends = np.array([axis[-1] for axis in axes])
        z = (x - now(self.centres)) @ now(self.unshears).T
        for j in np.flatnonzero(self.space.periodic):
            z[:, j] = starts[j] + (z[:, j] - starts[j]) % self.space.periods[j]
        beyond = z - z.clip(starts, ends)
        u = beyond @ now(self.gains).T

        cells, parts = _located(axes, z)
        shape = tuple(self.counts)
        corners = cells + np.array(list(itertools.product((0, 1), repeat=len(axes))))[:, None]
        all_nodes = np.ravel_multi_index(tuple(np.moveaxis(corners, 2, 0)), shape)
        all_weights = np.where(corners > cells, parts, 1 - parts).prod(2)
        if len(self.barriers.cells):
            places = np.stack([axis[corners[..., j]] for j, axis in enumerate(axes)], axis=2)
            all_weights = self.barriers.weights(all_weights, all_nodes[0], z, places)
        for nodes, weights in zip(all_nodes, all_weights, strict=True):
            early = self._control(k, nodes)
            late = self._control(k + 1, nodes)
            u += weights[:, None] * (early + share * (late - early))
        return np.asarray(u.clip(*self.limits.T))

    def _control(self, k: int, nodes: Ints) -> Floats:
        return np.asarray(self.offsets[k] + self.scales[k] * self.values[k, nodes])


def _quantised(control: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """An offset and a scale for each input, and whole numbers that fill their range."""
    offset = (control.max(0) + control.min(0)) / 2
    scale = np.ptp(control, axis=0) / (2 * np.iinfo(VALUE).max)
    values = (control - offset) / np.where(scale > 0, scale, 1)
    return offset, scale, values.round().astype(VALUE)


def _located(axes: list[Floats], z: Floats) -> tuple[Ints, Floats]:
    """Along each axis, the nearest cell to each point, and how far across that cell the point is."""
    indices = [np.interp(along, axis, np.arange(len(axis))) for along, axis in zip(z.T, axes, strict=True)]
    places = np.transpose(indices)
    last_cells = [len(axis) - 2 for axis in axes]
    cells = np.minimum(places.astype(int), last_cells)
    return cells, places - cells
