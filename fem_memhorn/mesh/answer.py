"""A solved path on a mesh: its policy, its fields, and what it predicts of the particles."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_memhorn.geometry import arrivals, from_within
from fem_memhorn.mesh.ends import MeshCondition
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.geometry.series import MeshSeries
from fem_memhorn.mesh.stored import write_mesh_policy
from fem_memhorn.model import Problem
from fem_memhorn.recursion.answer import EndDensities, FieldsOf, NodalValues, Value, with_curvature
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.storage.history import History
from fem_memhorn.storage.xdmf import series_file, spatial


@dataclass
class MeshAnswer:
    """An `Answer`. S and ρ at each time are whole, and held by rank 0 alone."""

    problem: Problem
    grid: MeshGrid
    nodes: list[MeshCondition]
    ends: Ends
    volumes: Floats
    values: History
    masses: History
    gradient: Callable[[Floats], Floats]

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
        write_mesh_policy(path, self.problem.states, self.grid.mesh, self.times, controls, self.problem.input_limits)

    def densities(self, condition: int = -1) -> EndDensities:
        (k,) = arrivals(self.times, [self.problem.conditions[condition].time])
        nodal = self.ends.conditions[condition]
        return self.nodes[condition].densities(self.ends.initial, nodal, self.volumes, self.masses[k])

    def nodal(self, k: int) -> NodalValues:
        value = self.values[k]
        return NodalValues(k, self.grid.mesh.points, self.volumes, value, self.gradient(value), self.density(k))

    def value(self) -> Value:
        def derivatives(k: int) -> Floats:
            return with_curvature(self.gradient(self.values[k]), self.gradient)

        return Value(self.values[0], MeshSeries(self.grid.mesh, self.times, derivatives))

    def write_fields(self, folder: Path, fields_of: FieldsOf, extras: dict[str, Floats]) -> None:
        mesh = self.grid.mesh
        densities = self.densities()
        arrays = {"points": spatial(mesh.points), "cells": mesh.oriented_cells(), "times": self.times}
        arrays |= {"initial": densities.start.values, "volumes": self.volumes} | self.nodes[-1].arrays()
        if self.problem.target is not None:
            arrays["target"] = densities.end.values
        with series_file(folder, arrays | extras) as series:
            for k, t in enumerate(self.times):
                series.add_time(k, t, "points", fields_of(self.nodal(k)))
