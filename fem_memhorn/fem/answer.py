"""A solved path on a mesh: its policy, its fields, and its claim on the particles."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.checks.stability import Stability
from fem_memhorn.fem.ends import MeshEnds
from fem_memhorn.geometry.gradient import Gradient
from fem_memhorn.geometry.grid import Grid, Series
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.geometry.pieces import from_within
from fem_memhorn.model.problem import Problem
from fem_memhorn.policy import write_policy
from fem_memhorn.recursion.claim import Claim, Value, with_curvature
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
        """u = R⁻¹ gᵀ ∇S, within the limits."""
        gain = self.problem.gain(from_within(self.times)[k], self.grid.mesh.points)
        control: Floats = np.einsum("kij,kj->ki", gain, self.gradient(self.values[k]))
        return control.clip(*self.problem.limits(control.shape[1]).T)

    def write_policy(self, path: Path) -> None:
        controls = map(self.control, range(len(self.times)))
        write_policy(path, self.problem.states, self.grid.mesh, self.times, controls, self.problem.input_limits)

    def claim(self) -> Claim:
        return self._nodes.claim(self.ends, self.volumes, self.masses[len(self.times) - 1])

    def value(self) -> Value:
        def derivatives(k: int) -> Floats:
            return with_curvature(self.gradient(self.values[k]), self.gradient)

        return Value(self.values[0], Series(self.grid.mesh, self.times, derivatives))

    def write_fields(self, folder: Path, extras: dict[str, Floats]) -> dict[str, Any]:
        stability, claim = Stability(self.problem, self.times, self.lam), self.claim()

        def frames() -> Iterator[dict[str, Floats]]:
            for k in range(len(self.times)):
                value, x = self.values[k], self.grid.mesh.points
                yield stability.fields(k, x, self.volumes, value, self.gradient(value), self.density(k))

        ends = {"initial": claim.start.values, "volumes": self.volumes} | self._nodes.arrays()
        if self.problem.target is not None:
            ends["target"] = claim.end.values
        write_series(folder, self.grid, frames(), ends | extras)
        return stability.report()

    @cached_property
    def _nodes(self) -> MeshEnds:
        return MeshEnds(self.problem, self.grid)
