"""A quadratic function of the state."""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.runtime.arrays import Floats


@dataclass
class Quadratic:
    """height + slope·z − ½ zᵀ curvature z. Points are columns."""

    height: float
    slope: Floats
    curvature: Floats

    def __call__(self, z: Floats) -> Floats:
        values: Floats = self.height + np.einsum("ik,ik->k", z, self.slope[:, None] - self.curvature @ z / 2)
        return values

    def gradient(self, z: Floats) -> Floats:
        return self.slope[:, None] - self.curvature @ z
