"""Reading a field at one time for all the points, or at one time for each."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError
from fem_memhorn.model import brief
from fem_memhorn.runtime.arrays import Floats


def at_each_time(field: Callable[[float, ArrayLike], Floats], t: ArrayLike, x: ArrayLike, dim: int) -> Floats:
    """`field` takes one time. N times go with N points, or all with the same one."""
    if isinstance(t, float):
        return field(t, x)
    try:
        times = np.asarray(t, float)
    except (TypeError, ValueError):
        raise InputError(f"t: expected a time, or one for each point, got {brief(t)}") from None
    if times.ndim == 0:
        return field(float(times), x)
    if dim == 1 and np.ndim(x) == 1:
        x = np.reshape(x, (-1, 1))
    points = checked_points(0.0, x, dim)
    is_flat = times.size == len(times)
    lengths_match = len(times) == len(points) or 1 in (len(times), len(points))
    if not (is_flat and lengths_match):
        raise InputError(f"t: expected one time, or one for each of the {len(points)} points, got shape {times.shape}")
    times, points = np.broadcast_arrays(times.reshape(-1, 1), points)
    if not len(points):
        return field(0.0, np.empty((0, dim)))
    order = np.argsort(times[:, 0], kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(times[order, 0])) + 1)
    in_order_of_time = np.concatenate([field(times[rows[0], 0], points[rows]) for rows in groups])
    return in_order_of_time[np.argsort(order)]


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
