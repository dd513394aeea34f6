"""Compiled loops over points: finding their cells, interpolating, and moving them between walls.

A cell's `frame` is its first vertex followed by the gradients of its other barycentric coordinates.
The loops call no helpers with arrays, since counting the references to these would take most of the time.
"""

import numpy as np

from fem_memhorn.runtime.arrays import ROUND_OFF, Floats, Ints
from fem_memhorn.runtime.compiled import compiled, unsigned

LONGEST_WALK = 16  # cells, since a walk can go round in a circle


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
                        is_last = i == last[cell, 0] or j == last[cell, 1] or (k > 0 and k == last[cell, 2])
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
    x: Floats, bounds: Floats, tables: Ints, shape: Ints, starts: Ints, members: Ints, frames: Floats, neighbours: Ints
) -> tuple[Ints, Floats]:
    """The cell of each point (-1 outside the mesh) and its barycentric coordinates.

    Given `neighbours`, it first walks toward the point from one cell of its bucket, before it tries them all.
    """
    count, n = x.shape
    cells = np.full(count, -1, np.int64)
    weights = np.empty((count, n + 1))
    slots = tables.shape[1]
    scale = slots / (bounds[1] - bounds[0])
    for p in range(unsigned(count)):
        bucket = 0
        for k in range(unsigned(n)):
            slot = unsigned(min(max(0.0, (x[p, k] - bounds[0, k]) * scale[k]), slots - 1.0))
            bucket = bucket * shape[k] + tables[k, slot]
        untried = starts[bucket]
        end = starts[bucket + 1]
        walked = members[(untried + end) // 2] if len(neighbours) and end > untried else -1
        steps_left = LONGEST_WALK if walked >= 0 else 0
        while steps_left or untried < end:
            cell = unsigned(walked if steps_left else members[untried])
            untried += steps_left == 0

            # The point is at (u, v, w) from vertex 0, and a, b and c are the weights of vertices 1, 2 and 3.
            u = x[p, 0] - frames[cell, 0, 0]
            v = x[p, 1] - frames[cell, 0, 1]
            a = frames[cell, 1, 0] * u + frames[cell, 1, 1] * v
            b = frames[cell, 2, 0] * u + frames[cell, 2, 1] * v
            c = 0.0
            if n == 3:
                w = x[p, 2] - frames[cell, 0, 2]
                a += frames[cell, 1, 2] * w
                b += frames[cell, 2, 2] * w
                c = frames[cell, 3, 0] * u + frames[cell, 3, 1] * v + frames[cell, 3, 2] * w
            rest = 1 - a - b - c
            least = min(a, b, c, rest)
            if least >= -ROUND_OFF:
                cells[p] = cell
                weights[p, n] = c  # in a triangle, b then takes its place
                weights[p, 0] = rest
                weights[p, 1] = a
                weights[p, 2] = b
                break
            if steps_left:  # on through the face across from the vertex of least weight
                vertex = 0
                if least == a:
                    vertex = 1
                elif least == b:
                    vertex = 2
                elif least == c:
                    vertex = 3
                walked = neighbours[cell, vertex]
                steps_left = steps_left - 1 if walked >= 0 else 0
    return cells, weights


@compiled
def blend(vertices: Ints, cells: Ints, weights: Floats, early: Floats, late: Floats, share: float) -> Floats:
    """Interpolate (1 - share) early + share late, both (nodes, components). Zero outside the mesh."""
    out = np.zeros((len(cells), early.shape[1]))
    last = unsigned(weights.shape[1] - 1)
    for p in range(unsigned(len(cells))):
        if cells[p] >= 0:
            cell = unsigned(cells[p])
            i = unsigned(vertices[cell, 0])
            j = unsigned(vertices[cell, 1])
            k = unsigned(vertices[cell, 2])
            m = unsigned(vertices[cell, last])
            a = weights[p, 0]
            b = weights[p, 1]
            c = weights[p, 2]
            d = weights[p, last] if last == 3 else 0.0  # a triangle's last vertex is already counted
            for part in range(unsigned(early.shape[1])):
                before = a * early[i, part] + b * early[j, part] + c * early[k, part] + d * early[m, part]
                after = a * late[i, part] + b * late[j, part] + c * late[k, part] + d * late[m, part]
                out[p, part] = (1 - share) * before + share * after
    return out


@compiled
def walk(x: Floats, steps: Floats, cells: Ints, diffusion: Floats, frames: Floats, neighbours: Ints) -> Floats:
    """Follow each step from cell to cell; at a wall with normal n, reflect the rest along Σn."""
    n = x.shape[1]
    starts = x.copy()  # of what is left of each step
    ends = x + steps
    normal = np.empty(n)
    conormal = np.empty(n)
    for p in range(len(x)):
        cell = cells[p]
        row = min(p, len(diffusion) - 1)  # there may be one Σ for all
        for _ in range(100_000):
            # Find the first face that the step crosses, from each barycentric coordinate at both its ends.
            face = -1
            fraction = np.inf  # of the step, up to that face
            depth = 0.0  # the coordinate of its end, which is negative
            rest_here = 1.0
            rest_there = 1.0
            for i in range(n, -1, -1):
                if i == 0:  # the coordinates sum to one
                    here = rest_here
                    there = rest_there
                else:
                    here = 0.0
                    there = 0.0
                    for k in range(n):
                        here += frames[cell, i, k] * (starts[p, k] - frames[cell, 0, k])
                        there += frames[cell, i, k] * (ends[p, k] - frames[cell, 0, k])
                rest_here -= here
                rest_there -= there
                here = max(here, 0.0)
                if there < -ROUND_OFF / 2 and here / (here - there) <= fraction:
                    face = i
                    fraction = here / (here - there)
                    depth = there
            if face < 0:
                break

            for k in range(n):
                starts[p, k] += fraction * (ends[p, k] - starts[p, k])
            if neighbours[cell, face] >= 0:
                cell = neighbours[cell, face]
                continue

            # The face is a wall, whose normal is the gradient of its coordinate.
            for k in range(n):
                if face > 0:
                    normal[k] = frames[cell, face, k]
                else:
                    normal[k] = 0.0
                    for i in range(1, n + 1):
                        normal[k] -= frames[cell, i, k]
            length = 0.0
            for k in range(n):
                conormal[k] = 0
                for j in range(n):
                    conormal[k] += diffusion[row, k, j] * normal[j]
                length += conormal[k] * normal[k]
            for k in range(n):
                ends[p, k] -= 2 * depth / length * conormal[k]
        else:  # caught in a corner, so it stops where it has come to
            for k in range(n):
                ends[p, k] = starts[p, k]
    return ends
