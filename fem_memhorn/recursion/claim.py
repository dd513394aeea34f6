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


@dataclass
class Value:
    """The solver's S. The particles use it only in terms of mean zero, so its errors add no bias."""

    start: Floats  # S(t0), on the nodes of the claim's `start`
    derivatives: Callable[[float, Floats], Floats]  # at (t, x): the columns of `with_curvature`


def with_curvature(slope: Floats, gradient: Callable[[Floats], Floats]) -> Floats:
    """At each node, ∇S and then the upper triangle of ∇²S."""
    rows = [gradient(np.ascontiguousarray(column))[:, k:] for k, column in enumerate(slope.T)]
    return np.hstack([slope, *rows])


@dataclass
class Promise:
    """The costs that the particles must confirm, and how far off each may be beyond the flight's own errors."""

    cost: float  # of this grid's policy
    allowance: float
    optimum: float  # the reported cost
    optimum_allowance: float
    terminal: Floats  # ψ, whose sum with the ends' `price` is the price of mass at each of the target's nodes
    withheld: float  # to first order, what meeting the target exactly would add to the reported cost
    miss: float  # the terminal error
    is_estimated: bool  # if not, nothing is claimed of the optimum, and a gap there is only warned of
