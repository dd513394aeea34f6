"""Distances to walls, which are made of segments or triangles. Their `corners` are (facets, corners, states)."""

import itertools

import numpy as np

from fem_memhorn.runtime.arrays import Floats, Ints

CANDIDATES = 16  # facets of like size: the nearest to a point is among so many with the nearest middles


class Facets:
    def __init__(self, corners: Floats) -> None:
        from scipy.spatial import KDTree  # a policy in a box never needs it

        self._corners = corners
        middles = corners.mean(1)
        radii = np.linalg.norm(corners - middles[:, None], axis=2).max(1)
        # Small facets would crowd a long one beside them out of the candidates, so each size has a tree of its own.
        size_classes = np.floor(np.log(radii.max() / radii) / np.log(4))
        self._members = [np.flatnonzero(size_classes == size_class) for size_class in np.unique(size_classes)]
        self._trees = [KDTree(middles[members]) for members in self._members]

    def nearest(self, x: Floats) -> tuple[Ints, Floats]:
        """The facet nearest to each point, and the nearest point on it."""
        candidates = np.hstack(
            [
                members[tree.query(x, k=min(CANDIDATES, len(members)))[1].reshape(len(x), -1)]
                for members, tree in zip(self._members, self._trees, strict=True)
            ]
        )
        feet = _possible_feet(self._corners[candidates], x[:, None])
        best = np.linalg.norm(feet - x[:, None], axis=2).argmin(1)
        rows = np.arange(len(x))
        return candidates[rows, best % candidates.shape[1]], feet[rows, best]

    def distances(self, x: Floats) -> Floats:
        _, feet = self.nearest(x)
        return np.asarray(np.linalg.norm(feet - x, axis=1))


def area_normals(corners: Floats) -> Floats:
    """To either side. Their lengths are the facets' lengths or areas."""
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return np.c_[sides[:, 0, 1], -sides[:, 0, 0]]
    return np.cross(sides[:, 0], sides[:, 1]) / 2


def _possible_feet(corners: Floats, x: Floats) -> Floats:
    """For each point: the nearest point on the first edge of each of its facets, and so on, and then on their faces."""
    dim = x.shape[-1]
    feet = []
    for i, j in itertools.combinations(range(dim), 2):
        start = corners[:, :, i]
        side = corners[:, :, j] - start
        along = np.vecdot(x - start, side) / np.vecdot(side, side)
        feet.append(start + along.clip(0, 1)[..., None] * side)
    if dim == 3:
        start = corners[:, :, 0]
        sides = corners[:, :, 1:] - corners[:, :, :1]
        local = np.linalg.solve(sides @ sides.mT, sides @ (x - start)[..., None])
        is_within = (local.min(2) >= 0) & (local.sum(2) <= 1)
        feet.append(np.where(is_within, start + (local * sides).sum(2), feet[0]))
    return np.concatenate(feet, axis=1)
