"""Between the model's coordinates and the states."""

from dataclasses import dataclass

import gmsh
import numpy as np

from .messages import Floats, Request


@dataclass
class Units:
    origin: Floats
    scale: float

    @classmethod
    def of(cls, request: Request) -> "Units":
        if request.box is None:
            return cls(np.zeros(3), gmsh.option.getNumber("Mesh.ScalingFactor"))  # Gmsh itself applies it on saving
        # Gmsh's tolerances are absolute, so it gets the box at unit size.
        return cls(np.pad(request.box[:, 0], (0, 3 - request.dim)), np.ptp(request.box, axis=1).max())

    def to_states(self, points: Floats) -> Floats:
        return self.origin + self.scale * points

    def axes_in_model(self, axes: list[Floats]) -> list[Floats]:
        return [(axis - start) / self.scale for axis, start in zip(axes, self.origin, strict=False)]
