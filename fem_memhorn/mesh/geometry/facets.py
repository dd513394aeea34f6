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
        self._radii = np.linalg.norm(corners - middles[:, None], axis=2).max(1)
        # Small facets would crowd a long one beside them out of the candidates, so each size has a tree of its own.
        size_classes = np.floor(np.log(self._radii.max() / self._radii) / np.log(4))
        self._members = [np.flatnonzero(size_classes == size_class) for size_class in np.unique(size_classes)]
        self._trees = [KDTree(middles[members]) for members in self._members]

    def nearest(self, x: Floats) -> tuple[Ints, Floats]:
        """The facet nearest to each point, and the nearest point on it."""
        to_middles, candidates = self._candidates(x)
        rows = np.arange(len(x))
        first_guess = _feet(self._corners[candidates[rows, to_middles.argmin(1)]], x)
        at_most = np.linalg.norm(first_guess - x, axis=1, keepdims=True)
        may_be_nearest = to_middles - self._radii[candidates] <= at_most
        may_be_nearest[rows, to_middles.argmin(1)] = True  # even if round-off says otherwise
        points, _ = np.nonzero(may_be_nearest)
        distances = np.full(candidates.shape, np.inf)
        feet = _feet(self._corners[candidates[may_be_nearest]], x[points])
        distances[may_be_nearest] = np.linalg.norm(feet - x[points], axis=1)
        facets = candidates[rows, distances.argmin(1)]
        return facets, _feet(self._corners[facets], x)

    def distances(self, x: Floats) -> Floats:
        _, feet = self.nearest(x)
        return np.asarray(np.linalg.norm(feet - x, axis=1))

    def _candidates(self, x: Floats) -> tuple[Floats, Ints]:
        """For each point, the distances to some facets' middles, and those facets."""
        distances = []
        facets = []
        for members, tree in zip(self._members, self._trees, strict=True):
            to_middles, nearby = tree.query(x, k=range(1, min(CANDIDATES, len(members)) + 1))
            distances.append(to_middles)
            facets.append(members[nearby])
        return np.hstack(distances), np.hstack(facets)


def area_normals(corners: Floats) -> Floats:
    """To either side. Their lengths are the facets' lengths or areas."""
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return np.c_[sides[:, 0, 1], -sides[:, 0, 0]]
    return np.cross(sides[:, 0], sides[:, 1]) / 2


def _feet(corners: Floats, x: Floats) -> Floats:
    """The nearest point to each x on its own facet: on one of its edges, or within a triangle."""
    dim = x.shape[1]
    feet = []
    for i, j in itertools.combinations(range(dim), 2):
        start = corners[:, i]
        side = corners[:, j] - start
        along = np.vecdot(x - start, side) / np.vecdot(side, side)
        feet.append(start + along.clip(0, 1)[:, None] * side)
    if dim == 3:
        normals = area_normals(corners)
        on_plane = x - normals * (np.vecdot(x - corners[:, 0], normals) / np.vecdot(normals, normals))[:, None]
        to_corners = corners - on_plane[:, None]
        turns = np.vecdot(np.cross(to_corners, np.roll(to_corners, -1, axis=1)), normals[:, None])
        feet.append(np.where((turns >= 0).all(1, keepdims=True), on_plane, feet[0]))
    nearest = np.linalg.norm(np.array(feet) - x, axis=2).argmin(0)
    return np.asarray(np.array(feet)[nearest, np.arange(len(x))])
