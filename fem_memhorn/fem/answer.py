"""A solved path on a mesh: its policy, its fields, and its claim on the particles."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.checks.stability import Stability
from fem_memhorn.geometry.gradient import Gradient
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.geometry.masses import MeshLayer
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.model.problem import Problem
from fem_memhorn.policy import write_policy
from fem_memhorn.recursion.claim import Claim, Marginal
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.storage.history import History
from fem_memhorn.storage.xdmf import write_series


@dataclass
class MeshAnswer:
    """An `Answer`. S and ρ at each time are whole, and held by rank 0 alone."""

    format_version: ClassVar[int] = 1
    problem: Problem
    grid: Grid
    lam: float
    ends: Ends
    volumes: Floats
    values: History
    masses: History
    gradient: Gradient

    @property
    def times(self) -> Floats:
        return self.grid.times

    @property
    def walls(self) -> Mesh:
        return self.grid.mesh

    @property
    def inputs(self) -> int:
        return self.control(0).shape[1]

    def density(self, k: int) -> Floats:
        return self.masses[k] / self.volumes

    def control(self, k: int) -> Floats:
        """u = R⁻¹ gᵀ ∇S."""
        gain = self.problem.gain(self.times[k], self.grid.mesh.points)
        return np.einsum("kij,kj->ki", gain, self.gradient(self.values[k]))

    def write_policy(self, path: Path) -> None:
        controls = map(self.control, range(len(self.times)))
        write_policy(path, self.problem.states, self.grid.mesh, self.times, controls)

    def claim(self) -> Claim:
        layer, reached = MeshLayer(self.grid.mesh), self.density(len(self.times) - 1)
        assert self.problem.target is not None
        start = Marginal(layer, self.problem.initial, self.ends.initial / self.volumes)
        target = Marginal(layer, self.problem.target, self.ends.target / self.volumes)
        return Claim(start, target, reached, list(range(self.grid.mesh.dim)))

    def write_fields(self, folder: Path, extras: dict[str, Floats]) -> dict[str, Any]:
        stability, claim = Stability(self.problem, self.times, self.lam), self.claim()

        def frames() -> Iterator[dict[str, Floats]]:
            for k in range(len(self.times)):
                value, x = self.values[k], self.grid.mesh.points
                yield stability.fields(k, x, self.volumes, value, self.gradient(value), self.density(k))

        ends = {"initial": claim.start.values, "target": claim.end.values, "volumes": self.volumes}
        write_series(folder, self.grid, frames(), ends | extras)
        return stability.report()
