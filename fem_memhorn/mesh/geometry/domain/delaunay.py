"""Constrained Delaunay triangles: Qhull's, with the walls' edges put in where they are missing."""

import itertools
from collections import defaultdict

import numpy as np
from scipy.spatial import Delaunay, KDTree

from fem_memhorn.mesh.geometry.mesh import SAME_PLACE
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline

# Round points within the unit square. On the hull, three points of one straight wall would make a flat triangle.
_FAR_CORNERS = np.array([[-3.0, -3], [3, -3], [3, 3], [-3, 3]])


class WallsCross(Exception):
    """Near the point with this number."""

    def __init__(self, point: int) -> None:
        self.point = point


def noded(points: Floats, segments: Ints) -> Ints:
    """The segments split into edges that meet only at their ends, unless they cross.

    Of points at one place only the first is used. Where segments coincide, an edge is listed for each.
    """
    unit = (points - points.min(0)) / np.ptp(points, axis=0)
    ends = np.unique(segments)
    twins = KDTree(unit[ends]).query_ball_point(unit[ends], SAME_PLACE)
    firsts = np.arange(len(points))
    firsts[ends] = [ends[min(own)] for own in twins]
    ends = np.unique(firsts[ends])
    tree = KDTree(unit[ends])
    edges: list[tuple[int, int]] = []
    for start, end in firsts[segments].tolist():
        if start == end:
            continue
        side = unit[end] - unit[start]
        length = np.linalg.norm(side)
        near = ends[tree.query_ball_point(unit[start] + side / 2, length / 2 - SAME_PLACE / 2)]
        offsets = unit[near] - unit[start]
        is_on = abs(offsets @ [side[1], -side[0]]) < SAME_PLACE * length
        is_on &= (near != start) & (near != end)
        between = near[is_on][np.argsort(offsets[is_on] @ side)]
        edges += itertools.pairwise([start, *between.tolist(), end])
    return np.sort(edges, axis=1)


def constrained_delaunay(points: Floats, edges: Ints) -> Ints:
    """Triangles that have all the `edges`, and fill every loop of them. Some others lie outside the loops."""
    centred = points - (points.min(0) + points.max(0)) / 2
    framed = np.vstack([centred / abs(centred).max(), _FAR_CORNERS])
    unconstrained = Delaunay(framed)
    if len(unconstrained.coplanar):  # too near another point for Qhull to tell them apart
        raise WallsCross(unconstrained.coplanar[0, 0])
    cells = unconstrained.simplices.astype(np.int64)
    at_walls = cells[np.isin(cells, edges).any(1)]
    sides = at_walls * len(framed) + np.roll(at_walls, 1, axis=1)
    is_missing = ~np.isin(edges @ [len(framed), 1], sides)
    if is_missing.any():
        triangles = _Triangles(framed, cells, edges)
        for start, end in edges[is_missing].tolist():
            check_deadline()
            triangles.insert(start, end)
        cells = triangles.cells()
    return cells[cells.max(1) < len(points)]


class _Triangles:
    """An edge is put in by removing the triangles that it crosses, and filling the polygon on each side of it."""

    def __init__(self, points: Floats, cells: Ints, walls: Ints) -> None:
        self._points = [complex(x, y) for x, y in points.tolist()]
        self._walls = {frozenset(edge) for edge in walls.tolist()}
        self._apex: dict[int, dict[int, int]] = defaultdict(dict)  # [a][b] is the corner to the left of edge ab
        for a, b, c in cells.tolist():
            self._add(a, b, c)

    def cells(self) -> Ints:
        return np.array([(a, b, c) for a, fan in self._apex.items() for b, c in fan.items() if a < b and a < c])

    def insert(self, start: int, end: int) -> None:
        if end in self._apex[start]:
            return
        right, left = self._first_crossed(start, end)
        self._remove(start, right, left)
        rights = [right]
        lefts = [left]
        while True:
            if frozenset((rights[-1], lefts[-1])) in self._walls:
                raise WallsCross(min(rights[-1], lefts[-1], key=lambda k: abs(self._side(start, end, k))))
            beyond = self._apex[lefts[-1]][rights[-1]]
            self._remove(lefts[-1], rights[-1], beyond)
            if beyond == end:
                break
            side = self._side(start, end, beyond)
            if side == 0:
                raise WallsCross(beyond)
            (lefts if side > 0 else rights).append(beyond)
        self._fill([start, *lefts, end])
        self._fill([end, *reversed(rights), start])

    def _first_crossed(self, start: int, end: int) -> tuple[int, int]:
        for right, left in self._apex[start].items():
            if self._side(start, end, right) < 0 < self._side(start, end, left):
                return right, left
        raise WallsCross(start)

    def _fill(self, polygon: list[int]) -> None:
        """Its other corners lie to the left of the edge from its first to its last."""
        waiting = [polygon]
        while waiting:
            first, *others, last = corners = waiting.pop()
            if others:
                widest = 1 + int(np.argmax([self._angle(first, apex, last) for apex in others]))
                self._add(first, last, corners[widest])
                waiting += [corners[: widest + 1], corners[widest:]]

    def _side(self, start: int, end: int, point: int) -> float:
        """Positive if the point is to the left."""
        origin = self._points[start]
        return ((self._points[end] - origin).conjugate() * (self._points[point] - origin)).imag

    def _angle(self, first: int, apex: int, last: int) -> float:
        """At the apex; negative if it is on the wrong side. The widest has no other point in its circle."""
        origin = self._points[apex]
        return float(np.angle((self._points[first] - origin).conjugate() * (self._points[last] - origin)))

    def _add(self, a: int, b: int, c: int) -> None:
        self._apex[a][b] = c
        self._apex[b][c] = a
        self._apex[c][a] = b

    def _remove(self, a: int, b: int, c: int) -> None:
        del self._apex[a][b], self._apex[b][c], self._apex[c][a]
