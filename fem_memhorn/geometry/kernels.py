"""Compiled loops over points: finding their cells, interpolating, and moving them between walls.

A cell's `frame` is its first vertex followed by the gradients of its other barycentric coordinates.
"""

import numba
import numpy as np

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.compiled import compiled

SLACK = 1e-9  # in barycentric coordinates


@numba.njit(inline="always")
def _barycentric(frames: Floats, cell: int, x: Floats, p: int, out: Floats, row: int) -> float:
    """Write the coordinates of x[p] to out[row] and return the least."""
    n = x.shape[1]
    rest = least = 1.0
    for i in range(1, n + 1):
        value = 0.0
        for k in range(n):
            value += frames[cell, i, k] * (x[p, k] - frames[cell, 0, k])
        out[row, i] = value
        rest -= value
        least = min(least, value)
    out[row, 0] = rest
    return min(least, rest)


@compiled
def fill_buckets(first: Ints, last: Ints, shape: Ints) -> tuple[Ints, Ints]:
    """For each bucket of a three-way grid, the cells whose index ranges cover it, in CSR form.

    A cell that ends on a lattice line hardly enters its last buckets, so there it is listed after the others.
    """
    starts = np.zeros(shape[0] * shape[1] * shape[2] + 1, np.int64)
    members = np.empty(0, np.int64)
    for turn in range(3):  # to count, and then to fill from the back
        for cell in range(len(first)):
            for i in range(first[cell, 0], last[cell, 0] + 1):
                for j in range(first[cell, 1], last[cell, 1] + 1):
                    for k in range(first[cell, 2], last[cell, 2] + 1):
                        bucket = (i * shape[1] + j) * shape[2] + k
                        is_last = i == last[cell, 0] or j == last[cell, 1] or k == last[cell, 2] > 0
                        if turn == 0:
                            starts[bucket] += 1
                        elif is_last == (turn == 1):
                            starts[bucket] -= 1
                            members[starts[bucket]] = cell
        if turn == 0:
            starts = np.cumsum(starts)
            members = np.empty(starts[-1], np.int64)
    return starts, members


@compiled
def locate(
    x: Floats, bounds: Floats, tables: Ints, shape: Ints, starts: Ints, members: Ints, frames: Floats
) -> tuple[Ints, Floats]:
    """The cell of each point (-1 outside the mesh) and its barycentric coordinates."""
    count, n = x.shape
    cells, weights = np.full(count, -1, np.int64), np.empty((count, n + 1))
    slots = tables.shape[1]
    scale = slots / (bounds[1] - bounds[0])
    for p in range(count):
        bucket = 0
        for k in range(n):
            slot = int(min(max(0.0, (x[p, k] - bounds[0, k]) * scale[k]), slots - 1.0))
            bucket = bucket * shape[k] + tables[k, slot]
        for m in range(starts[bucket], starts[bucket + 1]):
            if _barycentric(frames, members[m], x, p, weights, p) >= -SLACK:
                cells[p] = members[m]
                break
    return cells, weights


@compiled
def blend(vertices: Ints, cells: Ints, weights: Floats, early: Floats, late: Floats, share: float) -> Floats:
    """Interpolate (1 - share) early + share late, both (nodes, components). Zero outside the mesh."""
    out = np.zeros((len(cells), early.shape[1]))
    for p in range(len(cells)):
        if cells[p] >= 0:
            for i in range(weights.shape[1]):
                node = vertices[cells[p], i]
                for c in range(early.shape[1]):
                    out[p, c] += weights[p, i] * ((1 - share) * early[node, c] + share * late[node, c])
    return out


@compiled
def walk(x: Floats, steps: Floats, cells: Ints, diffusion: Floats, frames: Floats, neighbours: Ints) -> Floats:
    """Follow each step from cell to cell; at a wall with normal n, reflect the rest along Σn."""
    n = x.shape[1]
    ends = x + steps
    path, at = np.empty((2, n)), np.empty((2, n + 1))
    normal, conormal = np.empty(n), np.empty(n)
    for p in range(len(x)):
        cell, sigma = cells[p], min(p, len(diffusion) - 1)
        for k in range(n):
            path[0, k], path[1, k] = x[p, k], ends[p, k]
        arrived = False
        for _ in range(100_000):
            if _barycentric(frames, cell, path, 1, at, 1) >= -SLACK / 2:
                arrived = True
                break
            _barycentric(frames, cell, path, 0, at, 0)
            face, fraction = 0, np.inf
            for i in range(n + 1):
                if at[1, i] < -SLACK / 2:
                    ahead = max(at[0, i], 0.0)
                    if ahead / (ahead - at[1, i]) < fraction:
                        face, fraction = i, ahead / (ahead - at[1, i])
            for k in range(n):
                path[0, k] += fraction * (path[1, k] - path[0, k])
            if neighbours[cell, face] >= 0:
                cell = neighbours[cell, face]
                continue
            for k in range(n):
                normal[k] = frames[cell, face, k] if face else -frames[cell, 1:, k].sum()
            length = 0.0
            for k in range(n):
                conormal[k] = (diffusion[sigma, k] * normal).sum()
                length += conormal[k] * normal[k]
            for k in range(n):
                path[1, k] -= 2 * at[1, face] / length * conormal[k]
        for k in range(n):
            ends[p, k] = path[1 if arrived else 0, k]
    return ends
