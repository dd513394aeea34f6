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
class Marginal:
    """A density as a function, and as values at a layer's nodes."""

    layer: Layer
    density: Callable[[Floats], Floats]
    values: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.layer.draw(self.density, self.values, count, rng)


@dataclass
class Claim:
    """With no target, `end` is the solver's own ρ(t1)."""

    start: Marginal
    end: Marginal
    reached: Floats  # ρ(t1), on the nodes of `end`
    seen: list[int]  # the states that those nodes span
