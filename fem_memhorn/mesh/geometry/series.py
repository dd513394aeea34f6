"""Reading nodal values between the nodes and the times."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.geometry import break_steps, cached_rows, checked_points, systematic
from fem_memhorn.mesh.geometry import kernels
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import Floats


class MeshSeries:
    """A field, linear in time and on each cell. `read(k)` gives its (nodes, components) at times[k]."""

    def __init__(self, mesh: Mesh, times: Floats, read: Callable[[int], Floats]) -> None:
        self.mesh = mesh
        self.times = times
        self._breaks = set(break_steps(times).tolist())
        self._read = cached_rows(read, len(mesh.points))

    def __call__(self, t: float, x: ArrayLike, extend: bool = True) -> Floats:
        """Values at x, of shape (N, n) or (n,). Outside the mesh: the nearest value if `extend`, or else zero."""
        rows = checked_points(t, x, self.mesh.dim)
        located = self.mesh.locate_nearest(rows) if extend else self.mesh.locate(rows)
        values = kernels.blend(self.mesh.cells, *located, *self._around(float(t)))
        return values if np.ndim(x) == 2 else values[0]

    def at(self, t: float) -> Floats:
        early, late, share = self._around(t)
        return early + share * (late - early)

    def _around(self, t: float) -> tuple[Floats, Floats, float]:
        """The values at both ends of the step that holds t, and the share of it that has passed."""
        k = min(max(int(self.times.searchsorted(t)), 1), len(self.times) - 1)
        share = (t - self.times[k - 1]) / (self.times[k] - self.times[k - 1])
        share = min(max(share, 0.0), 1.0)
        if k - 1 in self._breaks:  # round-off in a break's time must not bring back the earlier field
            share = 1.0
        return self._read(k - 1), self._read(k), share


class MeshNodes:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh

    def interpolate(self, values: Floats, x: Floats) -> Floats:
        return self._mesh.interpolate(values, self._mesh.locate(x))

    def draw(self, density: Callable[[Floats], Floats], guide: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Points of `density`, resampled from more that are placed where its nodal values `guide` are large."""
        mesh = self._mesh
        height = np.maximum(guide, 0)[mesh.cells].mean(1)
        mean_height = (height @ mesh.volumes) / mesh.volumes.sum()
        height += 0.01 * mean_height  # so that what the nodes miss can still be drawn
        cells = systematic(height * mesh.volumes, 4 * count, rng)

        barycentric = rng.standard_exponential((len(cells), mesh.dim + 1))
        barycentric /= barycentric.sum(1, keepdims=True)
        candidates = np.einsum("ki,kij->kj", barycentric, mesh.points[mesh.cells[cells]])
        importance = np.maximum(density(candidates), 0) / height[cells]
        return rng.permutation(candidates[systematic(importance, count, rng)])
