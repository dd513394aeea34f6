"""A policy of either scheme, resampled on a moving lattice that a few lines of C can read."""

import itertools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_memhorn.frame.geometry.series import FrameSeries
from fem_memhorn.frame.stored import read_frame
from fem_memhorn.geometry import Lattice, Space
from fem_memhorn.geometry.times import regraded
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.geometry.series import MeshSeries
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.storage.policy_file import PolicyFile

LEVELS = 32767  # of a 16-bit value, on each side of zero
EVEN_SHARE = 0.25  # of a mesh's lattice, spread evenly and not as its nodes are
PAST_LIMITS = 2.0  # times their range: a control that is clipped only after interpolation keeps its kink


class Source(Protocol):
    times: Floats
    space: Space
    counts: Ints  # about how many nodes it has along each axis

    def at(self, t: float, counts: Ints) -> tuple[Lattice, Floats, Floats]:
        """A lattice whose rings are closed, the control on it, and the gain beyond it."""

    def places(self, k: int, masses: Floats | None, count: int, rng: np.random.Generator) -> tuple[float, Floats]:
        """A time within step k, and points where its nodes' masses are. With none, the nodes stand for them."""


class FrameSource:
    def __init__(self, file: PolicyFile) -> None:
        frame, self.space = read_frame(file)
        self.times, self.counts, self._gains = frame.times, frame.counts, file["gains"]
        self._series = FrameSeries(frame, self.space, lambda k: file[f"control/{k}"])

    def at(self, t: float, counts: Ints) -> tuple[Lattice, Floats, Floats]:
        own, values = self._series.at(t)
        axes = [regraded(axis, count - 1) for axis, count in zip(own.closed_axes, counts, strict=True)]
        lattice = Lattice(own.centre, own.shear, axes, 0 * own.periods)
        gain = self._gains[min(int(self.times.searchsorted(t)), len(self.times) - 1)]
        return lattice, own.nearest(values, lattice.points)[0], gain

    def places(self, k: int, masses: Floats | None, count: int, rng: np.random.Generator) -> tuple[float, Floats]:
        t, n = rng.uniform(*self.times[k : k + 2]), len(self.counts)
        if masses is None:  # the outer nodes hold only tails
            shares = np.indices(tuple(self.counts)).reshape(n, -1).T / (self.counts - 1)
            masses = np.exp(-16 * ((shares - 0.5) ** 2 * self.space.free).sum(1))
        nodes = rng.choice(len(masses), count, p=masses / masses.sum())
        return t, self._series.at(t)[0].in_cells(nodes, rng.random((count, n)))


class MeshSource:
    def __init__(self, file: PolicyFile) -> None:
        self._mesh = mesh = Mesh(file["points"], file["cells"])
        mesh.prepare_for_points_outside()
        self.times, self.space = file["times"], Space(mesh.bounds[0], mesh.bounds[1], np.zeros(mesh.dim, bool))
        self.counts = np.full(mesh.dim, round(len(mesh.points) ** (1 / mesh.dim)))
        self._series = MeshSeries(mesh, self.times, lambda k: file[f"control/{k}"])
        self._laid: dict[tuple[int, ...], tuple[Lattice, tuple[Ints, Floats]]] = {}

    def at(self, t: float, counts: Ints) -> tuple[Lattice, Floats, Floats]:
        mesh, key = self._mesh, tuple(counts.tolist())
        if key not in self._laid:
            centre = mesh.bounds.mean(0)
            axes = [_like(column, count) for column, count in zip((mesh.points - centre).T, key, strict=True)]
            lattice = Lattice(centre, np.eye(mesh.dim), axes, np.zeros(mesh.dim))
            self._laid = {key: (lattice, mesh.locate_nearest(lattice.points))}
        lattice, located = self._laid[key]
        values = mesh.interpolate(self._series.at(t), located)
        return lattice, values, np.zeros((values.shape[1], mesh.dim))

    def places(self, k: int, masses: Floats | None, count: int, rng: np.random.Generator) -> tuple[float, Floats]:
        mesh = self._mesh
        odds = (
            np.ones(len(mesh.cells))
            if masses is None
            else (masses / mesh.hat_volumes)[mesh.cells].mean(1) * mesh.volumes
        )
        corners = mesh.points[mesh.cells[rng.choice(len(odds), count, p=odds / odds.sum())]]
        return rng.uniform(*self.times[k : k + 2]), np.einsum(
            "ki,kij->kj", rng.dirichlet(np.ones(mesh.dim + 1), count), corners
        )


def _like(places: Floats, count: int) -> Floats:
    """An axis that is fine where there are many of those places."""
    shares = np.linspace(0, 1, count)
    return (1 - EVEN_SHARE) * np.quantile(places, shares) + EVEN_SHARE * (places.min() + shares * np.ptp(places))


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

    @classmethod
    def of(cls, source: Source, limits: Floats, times: Floats, counts: Ints) -> "Tables":
        margin, rows = PAST_LIMITS * np.diff(limits)[:, 0], []
        for t in times.tolist():
            lattice, u, gain = source.at(t, counts)
            u = u.clip(limits[:, 0] - margin, limits[:, 1] + margin)
            offset, scale = (u.max(0) + u.min(0)) / 2, np.ptp(u, axis=0) / (2 * LEVELS)
            values = ((u - offset) / np.where(scale > 0, scale, 1)).round().astype(np.int16)
            rows.append((lattice.centre, lattice.unshear, gain @ lattice.shear, offset, scale, values, *lattice.axes))
        centres, unshears, gains, offsets, scales, values, *axes = map(np.array, zip(*rows, strict=True))
        return cls(times, centres, unshears, axes, gains, offsets, scales, values, source.space, limits)

    def __call__(self, t: float, x: Floats) -> Floats:
        """As the C code has it, for points within the lattice's times and the walls."""
        k = min(max(int(self.times.searchsorted(t, "right")), 1), len(self.times) - 1) - 1
        share = (t - self.times[k]) / (self.times[k + 1] - self.times[k])

        def now(table: Floats) -> Floats:
            return np.asarray(table[k] + share * (table[k + 1] - table[k]))

        z, axes = (x - now(self.centres)) @ now(self.unshears).T, [now(axis) for axis in self.axes]
        for j in np.flatnonzero(self.space.periodic):
            z[:, j] = axes[j][0] + (z[:, j] - axes[j][0]) % self.space.periods[j]
        places = np.transpose([np.interp(own, axis, np.arange(len(axis))) for own, axis in zip(z.T, axes, strict=True)])
        shape = np.array([len(axis) for axis in axes])
        cells = np.minimum(places.astype(int), shape - 2)
        u = (z - z.clip(*np.transpose([axis[[0, -1]] for axis in axes]))) @ now(self.gains).T
        for corner in itertools.product((0, 1), repeat=len(axes)):
            nodes = np.ravel_multi_index(tuple((cells + corner).T), tuple(shape))
            early, late = (self.offsets[j] + self.scales[j] * self.values[j, nodes] for j in (k, k + 1))
            u += np.where(corner, places - cells, 1 + cells - places).prod(1)[:, None] * (
                early + share * (late - early)
            )
        clipped: Floats = u.clip(*self.limits.T)
        return clipped
