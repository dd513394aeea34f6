"""The points and times at which coefficients are first read, and the search among them for poles and lost noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import tensor_points
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.model import Coefficient, Problem
from fem_memhorn.runtime.arrays import Floats

TIMES = 17
PROBES = 1700  # about so many in the bounding box, and at most so many on the walls
ZOOMS = 15  # threefold each
POLE_GROWTH = 6  # a bounded peak cannot grow this much over the later half of the zooms
SILENT = 1e-12  # of the loudest noise's variance, which is round-off


class Place(NamedTuple):
    t: float
    x: Floats


def probe_points(outline: Mesh) -> Floats:
    """A coarse lattice in the domain, with the lines through zero, and points on the walls."""
    even_axes = outline.even_axes(round(PROBES ** (1 / outline.dim)))
    zeros = np.clip(0, *outline.bounds)
    lattice = tensor_points([np.union1d(axis, zero) for axis, zero in zip(even_axes, zeros, strict=True)])
    on_walls = outline.points[np.unique(outline.walls)]
    stride = 1 + len(on_walls) // PROBES
    return np.vstack([lattice[outline.contains(lattice)], on_walls[::stride]])


def probe_times(problem: Problem, *parts: Coefficient) -> Floats:
    """The start alone, unless one of the parts changes with time."""
    times = np.linspace(*problem.horizon, TIMES)
    return times if any("t" in part.symbols for part in parts) else times[:1]


def channel_times(problem: Problem) -> Floats:
    """The times at which to look at g and σ."""
    return probe_times(problem, problem.input, problem.noise)


def refuse_poles(problem: Problem, part: Coefficient, outline: Mesh, points: Floats) -> None:
    def size(t: float, x: Floats) -> Floats:
        values = abs(part(t, x))
        return values.reshape(len(values), -1).max(1)

    place = _pole(size, outline, points, probe_times(problem, part))
    if place is not None:
        raise InputError(f"{part.key}: is infinite near {part.place(*place)}")


def singular_place(problem: Problem, outline: Mesh) -> Place | None:
    """A time and a point at which some direction has no noise."""
    points = probe_points(outline)
    times = probe_times(problem, problem.noise)
    variances = [problem.diffusion(t, points).diagonal(0, 1, 2).max(0) for t in times]
    loudest = np.sqrt(np.max(variances, axis=0))  # for each state
    if not loudest.all():
        return Place(times[0], points[0])

    def quietness(t: float, x: Floats) -> Floats:
        least = np.linalg.eigvalsh(problem.diffusion(t, x) / np.outer(loudest, loudest))[:, 0]
        return np.where(least > SILENT, 1 / np.maximum(least, SILENT), np.inf)

    return _pole(quietness, outline, points, times)


def _pole(size: Callable[[float, Floats], Floats], outline: Mesh, points: Floats, times: Floats) -> Place | None:
    """A place where `size` is unbounded, found by zooming in on its maximum. Poles lie between nodes."""
    rng = np.random.default_rng(0)
    start = times[0]
    end = times[-1]
    place = Place(start, points[0])
    peak = -math.inf
    peaks = []
    window = 1 / 12  # as a share of the domain and of the horizon
    for _ in range(ZOOMS):
        for t in times:
            values = size(t, points)
            if values.max() > peak:
                peak = values.max()
                place = Place(t, points[values.argmax()])
        peaks.append(peak)
        nearby = place.x + window * outline.extent * rng.uniform(-1, 1, (100, outline.dim))
        points = np.vstack([place.x, nearby[outline.contains(nearby)]])
        times = place.t + window * (end - start) * np.linspace(-1, 1, 7)
        times = np.unique(times.clip(start, end))
        window /= 3
    keeps_growing = peak > POLE_GROWTH * peaks[ZOOMS // 2 + 1]
    return place if math.isinf(peak) or keeps_growing else None
