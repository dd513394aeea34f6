"""The region of state space, whose walls reflect."""

import contextlib
import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError
from fem_memhorn.model import checks
from fem_memhorn.model.expressions import NO_CONSTANTS, Constants, UnknownName


@dataclass(frozen=True)
class Hole:
    """A disc, or a ball for three states, that the state may not enter."""

    center: ArrayLike
    radius: float | str


class Box:
    """`[[low, high], ...]` for each state, less any holes. An infinite end has no wall.

    `periodic` names the states whose interval wraps round.
    """

    def __init__(self, bounds: ArrayLike, holes: Sequence[Hole] = (), periodic: Sequence[str] | str = ()) -> None:
        self.periodic = periodic
        self._unevaluated: tuple[ArrayLike, Sequence[Hole]] | None = (bounds, holes)
        with contextlib.suppress(UnknownName):  # the Problem brings the constants
            self._evaluate(NO_CONSTANTS)

    def with_constants(self, constants: Constants) -> "Box":
        """The box with every name in its numbers replaced."""
        box = copy.copy(self)
        box._evaluate(constants)
        return box

    def _evaluate(self, constants: Constants) -> None:
        if self._unevaluated is None:
            return
        bounds, holes = self._unevaluated
        self.bounds = checks.intervals("domain.box", bounds, "state", constants)
        self.holes = [self._hole(f"domain.holes[{index}]", hole, constants) for index, hole in enumerate(holes)]
        self._unevaluated = None

    def _hole(self, key: str, hole: Hole, constants: Constants) -> Hole:
        if not isinstance(hole, Hole):
            raise InputError(f"{key}: expected Hole(center, radius), got {checks.brief(hole)}")
        center = checks.array(f"{key}.center", hole.center, (len(self.bounds),), constants)
        radius = checks.positive(f"{key}.radius", hole.radius, constants=constants)
        nearest_in_box = np.clip(center, *self.bounds.T)
        if np.linalg.norm(center - nearest_in_box) >= radius:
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
        self.path = Path(path).absolute()
        self.remesh = remesh
        if self.path.suffix.lower() not in (".geo", ".msh"):
            raise InputError(f"domain.file: {path} must be a Gmsh .geo or .msh file")
