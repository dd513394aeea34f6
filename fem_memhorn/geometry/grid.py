"""A discretisation of space and time, and fields that live on one."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.geometry import kernels
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.geometry.pieces import hairs

CACHE_BYTES = 2**25


@dataclass
class Grid:
    mesh: Mesh
    times: Floats
    axes: list[Floats]  # the lattice that the mesh follows
    fineness: float
    pilot: bool  # first order in time, and only there to find the path
    draft: bool  # too coarse for the drift, and only a step toward a grid that is not
    # If not None, the drift along an edge e goes without upwinding up to Péclet number 1 / |central @ e|.
    central: Floats | None = None
    is_split: bool = False  # made from the grid before by shrinking all its cells alike


def checked_points(t: float, x: ArrayLike, dim: int) -> Floats:
    """A user's point or points, as rows."""
    points = np.asarray(x, float)
    if dim == 1 and points.ndim == 0:
        points = points[None]
    if points.ndim not in (1, 2) or points.shape[-1] != dim:
        raise InputError(f"x: expected shape (N, {dim}) or ({dim},), got {points.shape}")
    if math.isnan(t) or not np.isfinite(points).all():
        raise InputError("t and x must be finite")
    return points.reshape(-1, dim)


class Series:
    """A field, linear in time and on each cell. `read(k)` gives its (nodes, components) at times[k]."""

    def __init__(self, mesh: Mesh, times: Floats, read: Callable[[int], Floats]) -> None:
        self.mesh, self.times, self._hairs = mesh, times, set(hairs(times).tolist())

        def columns(k: int) -> Floats:
            return np.ascontiguousarray(read(k), float).reshape(len(mesh.points), -1)

        self._read = functools.lru_cache(2 + CACHE_BYTES // columns(0).nbytes)(columns)

    def __call__(self, t: float, x: ArrayLike, extend: bool = True) -> Floats:
        """Values at x, of shape (N, n) or (n,). Outside the mesh: the nearest value if `extend`, or else zero."""
        rows = checked_points(t, x, self.mesh.dim)
        t = float(t)
        located = self.mesh.locate_nearest(rows) if extend else self.mesh.locate(rows)
        k = min(max(int(self.times.searchsorted(t)), 1), len(self.times) - 1)
        share = min(max((t - self.times[k - 1]) / (self.times[k] - self.times[k - 1]), 0.0), 1.0)
        if k - 1 in self._hairs:  # round-off in a jump's time must not bring back the earlier field
            share = 1.0
        values = kernels.blend(self.mesh.cells, *located, self._read(k - 1), self._read(k), share)
        return values if np.ndim(x) == 2 else values[0]
