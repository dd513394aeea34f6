"""A mesh's policy and fields in their files. It needs neither MPI nor DOLFINx."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.geometry.series import MeshNodes, MeshSeries
from fem_memhorn.model import Density
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.storage.fields import Fields
from fem_memhorn.storage.policy_file import PolicyFile, Shapes, write_policy
from fem_memhorn.storage.versions import header_of


def mesh_law(file: PolicyFile) -> Callable[[float, ArrayLike], Floats]:
    """The stored control is within its limits, but interpolation can pass them by round-off."""
    mesh = Mesh(file["points"], file["cells"])
    mesh.prepare_for_points_outside()
    series = MeshSeries(mesh, file["times"], lambda k: file[f"control/{k}"])
    limits = file.get("limits")
    return series if limits is None else lambda t, x: series(t, x).clip(*limits.T)


def write_mesh_policy(
    path: Path, states: list[str], mesh: Mesh, times: Floats, controls: Iterable[Floats], limits: Floats | None = None
) -> None:
    arrays = {"points": mesh.points, "cells": mesh.cells, "times": times}
    header = header_of("policy", "mesh") | {"states": states}
    write_policy(path, header, arrays if limits is None else arrays | {"limits": limits}, controls)


def mesh_shapes(arrays: dict[str, Any], n: int) -> tuple[int, Shapes]:
    nodes = len(arrays["points"])
    cells = arrays["cells"]
    if not 0 <= cells.min() <= cells.max() < nodes:
        raise ValueError("the cells name points that are not there")
    limits = {"limits": (arrays["control/0"].shape[-1], 2)} if "limits" in arrays else {}
    return nodes, {"points": (nodes, n), "cells": (len(cells), n + 1), **limits}


class MeshFields(Fields):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.walls = self.mesh = Mesh(self["points"][:, : self["cells"].shape[1] - 1], self["cells"])
        self.series = functools.cache(lambda name: MeshSeries(self.mesh, self.times, lambda k: self[f"{name}/{k}"]))

    def density(self, t: float, x: ArrayLike) -> Floats:
        return self.series("rho")(t, x, extend=False)[..., 0]

    def value(self, t: float, x: ArrayLike, lam: float) -> Floats:
        return lam * self.series("log_phi")(t, x)[..., 0]

    def volumes(self, k: int) -> Floats:
        return np.asarray(self["volumes"])

    def starts(self, density: Density, count: int, rng: np.random.Generator) -> Floats:
        return MeshNodes(self.mesh).draw(density, self["initial"], count, rng)
