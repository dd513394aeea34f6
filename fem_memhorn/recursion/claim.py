"""What a solver says that particles will do, in terms that fit any discretisation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_memhorn.arrays import Floats


class Layer(Protocol):
    """The nodes of a grid at one time."""

    def interpolate(self, values: Floats, x: Floats) -> Floats:
        """Nodal values at the points x; zero outside."""

    def draw(self, density: Callable[[Floats], Floats], guide: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Points of `density`, found where its nodal values `guide` are large."""


@dataclass
class Claim:
    """The densities are values at the nodes."""

    first: Layer
    last: Layer
    initial: Floats
    reached: Floats
    target: Floats
