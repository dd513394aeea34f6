"""The compact region of state space, whose walls reflect."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError
from fem_memhorn.model import checks


@dataclass(frozen=True)
class Hole:
    """A disc, or a ball for three states, that the state may not enter."""

    center: ArrayLike
    radius: float


class Box:
    """`[[low, high], ...]` for each state, less any holes."""

    def __init__(self, bounds: ArrayLike, holes: Sequence[Hole] = ()) -> None:
        self.bounds = checks.array("domain.box", bounds)
        if self.bounds.ndim != 2 or self.bounds.shape[1] != 2:
            raise InputError(f"domain.box: expected [low, high] for each state, got {checks.brief(bounds)}")
        for index, (low, high) in enumerate(self.bounds):
            if not low < high:
                raise InputError(f"domain.box[{index}]: the low end {low:g} must be below the high end {high:g}")
        self.holes = [self._hole(f"domain.holes[{index}]", hole) for index, hole in enumerate(holes)]

    def _hole(self, key: str, hole: Hole) -> Hole:
        if not isinstance(hole, Hole):
            raise InputError(f"{key}: expected Hole(center, radius), got {checks.brief(hole)}")
        center = checks.array(f"{key}.center", hole.center, (len(self.bounds),))
        radius = checks.positive(f"{key}.radius", hole.radius)
        if np.linalg.norm(center - np.clip(center, *self.bounds.T)) >= radius:
            raise InputError(f"{key}: the hole lies wholly outside the box")
        return Hole(center, radius)


class MeshFile:
    """A Gmsh `.geo` script or `.msh` mesh.

    The file gives the shape, and the solver meshes it to suit the problem. With `remesh=False`
    it solves on the file's own mesh.
    """

    def __init__(self, path: str | os.PathLike[str], remesh: bool = True) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"domain.file: expected a file name, got {checks.brief(path)}")
        if not isinstance(remesh, bool):
            raise InputError(f"domain.remesh: expected true or false, got {checks.brief(remesh)}")
        self.path, self.remesh = Path(path).absolute(), remesh
        if self.path.suffix.lower() not in (".geo", ".msh"):
            raise InputError(f"domain.file: {path} must be a Gmsh .geo or .msh file")
