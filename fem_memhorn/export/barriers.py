"""Walls too thin for the exported lattice to see. Nodes beyond one are left out of the interpolation."""

import itertools
from dataclasses import dataclass

import numpy as np

from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Flags, Floats, Ints

ON_THE_WALL = 1e-5  # of the lattice, or of a facet: well above a float's round-off


@dataclass
class Barriers:
    """Segments or triangles in a lattice that stands still, and the cells that each may reach into.

    A facet's `frames` entry takes a point's offset from its origin to barycentric coordinates, and last to a height.
    """

    origins: Floats
    frames: Floats
    cells: Ints  # in order, each by the number of its lowest node
    facets: Ints  # one for each of the `cells`

    @classmethod
    def none(cls) -> "Barriers":
        return cls(np.zeros(0), np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64))

    @classmethod
    def of(cls, corners: Floats, axes: list[Floats]) -> "Barriers":
        """`corners` is (facets, corners, states), in the lattice's coordinates."""
        extent = np.array([np.ptp(axis) for axis in axes])
        sides = (corners[:, 1:] - corners[:, :1]) / extent
        normals = np.linalg.svd(sides)[2][:, -1:]
        frames = np.linalg.inv(np.concatenate([sides, normals], axis=1)).mT / extent
        pairs = [
            (cell, facet)
            for facet, own in enumerate(corners)
            for cell in _cells_reached(own, frames[facet, -1], axes).tolist()
        ]
        cells, facets = np.array(sorted(pairs), np.int64).reshape(-1, 2).T
        return cls(corners[:, 0], frames, cells, facets)

    def size(self, real_bytes: int) -> int:
        return real_bytes * (self.origins.size + self.frames.size) + 2 * 4 * len(self.cells)

    def weights(self, usual: Floats, cells: Ints, z: Floats, nodes: Floats) -> Floats:
        """As the C code has it. `usual` is (corners, points), for the points z in those cells with those `nodes`."""
        firsts = self.cells.searchsorted(cells)
        counts = self.cells.searchsorted(cells, "right") - firsts
        is_hidden = np.zeros(usual.shape, bool)
        for k in range(counts.max(initial=0)):
            near = np.flatnonzero(counts > k)
            is_hidden[:, near] |= self._are_crossed(self.facets[firsts[near] + k], z[near], nodes[:, near])
        # A weight as small as round-off counts only where there is no other.
        seen = (usual + SINGLE_ROUND_OFF) * np.where(is_hidden, SINGLE_ROUND_OFF**2, 1)
        weights = np.where(counts > 0, seen, usual)
        return np.asarray(weights / weights.sum(0))

    def _are_crossed(self, facets: Ints, starts: Floats, ends: Floats) -> Flags:
        """A node on the wall itself may hold either side's control, so it is hidden from both."""
        start = np.einsum("kij,kj->ki", self.frames[facets], starts - self.origins[facets])
        end = np.einsum("kij,ckj->cki", self.frames[facets], ends - self.origins[facets])
        is_on_it = abs(end[..., -1]) < ON_THE_WALL
        is_across = ~is_on_it & (start[..., -1] * end[..., -1] <= 0)
        share = np.divide(start[..., -1], (start - end)[..., -1], out=np.ones(is_on_it.shape), where=is_across)
        foot = (start + share[..., None] * (end - start))[..., :-1]
        is_within = (foot.min(-1) > -ON_THE_WALL) & (foot.sum(-1) < 1 + ON_THE_WALL)
        return np.asarray((is_on_it | is_across) & is_within)


def _cells_reached(corners: Floats, normal: Floats, axes: list[Floats]) -> Ints:
    """Those within the facet's bounding box that its plane cuts or touches."""
    spans = []
    for along, axis in zip(corners.T, axes, strict=True):
        margin = ON_THE_WALL * np.ptp(axis)
        first, last = axis[1:-1].searchsorted([along.min() - margin, along.max() + margin])
        spans.append(range(first, last + 1))
    cells = np.array(list(itertools.product(*spans)))
    lows, highs = (np.transpose([axis[own + step] for axis, own in zip(axes, cells.T, strict=True)]) for step in (0, 1))
    heights = ((lows + highs) / 2 - corners[0]) @ normal
    is_cut = abs(heights) <= (highs - lows) / 2 @ abs(normal) + ON_THE_WALL
    return np.asarray(np.ravel_multi_index(tuple(cells[is_cut].T), [len(axis) for axis in axes]))
