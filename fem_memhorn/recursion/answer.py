"""A solved path, in terms that fit any discretisation."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from fem_memhorn.flight.particles import Walls
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.runtime.arrays import Floats


class Nodes(Protocol):
    """The nodes of a grid at one time."""

    def interpolate(self, values: Floats, x: Floats) -> Floats:
        """Nodal values at the points x; zero outside."""

    def draw(self, density: Callable[[Floats], Floats], guide: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Points of `density`, found where its nodal values `guide` are large."""


@dataclass
class Marginal:
    """A density as a function, and as values at some nodes."""

    nodes: Nodes
    density: Callable[[Floats], Floats]
    values: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.nodes.draw(self.density, self.values, count, rng)


@dataclass
class EndDensities:
    """Where no density is asked for, `end` is the solver's own."""

    start: Marginal
    end: Marginal
    reached: Floats  # ρ then, on the nodes of `end`
    observed: list[int]  # the states that those nodes span


@dataclass
class Value:
    """The solver's S. The particles use it only in terms of mean zero, so its errors add no bias."""

    start: Floats  # S(t0), on the nodes of the start density
    derivatives: Callable[[float, Floats], Floats]  # at (t, x): the columns of `with_curvature`


def with_curvature(slope: Floats, gradient: Callable[[Floats], Floats]) -> Floats:
    """At each node, ∇S and then the upper triangle of ∇²S."""
    rows = [gradient(np.ascontiguousarray(column))[:, k:] for k, column in enumerate(slope.T)]
    return np.hstack([slope, *rows])


@dataclass
class Prediction:
    """The costs that the particles must confirm, and how far off each may be beyond the flight's own errors."""

    cost: float  # of this grid's policy
    allowance: float
    optimum: float  # the reported cost
    optimum_allowance: float
    multiplier: Floats  # ψ, to which the ends' `base` is yet to be added
    withheld: float  # to first order, what meeting the target exactly would add to the reported cost
    miss: float  # the terminal error
    is_estimated: bool  # if not, nothing is claimed of the optimum, and a gap there is only warned of


class NodalValues(NamedTuple):
    """S, ∇S and ρ at the nodes x, at times[k]."""

    k: int
    x: Floats
    volumes: Floats
    value: Floats
    slope: Floats
    rho: Floats


type FieldsOf = Callable[[NodalValues], dict[str, Floats]]


class Answer(Protocol):
    """The path that one multiplier leads to. All but `times` and `walls` is for rank 0 alone."""

    ends: Ends

    @property
    def times(self) -> Floats: ...

    @property
    def walls(self) -> Walls: ...

    @property
    def inputs(self) -> int: ...

    def densities(self, condition: int = -1) -> EndDensities:
        """At the start, and at that one of the problem's conditions."""

    def nodal(self, k: int) -> NodalValues: ...

    def value(self) -> Value: ...

    def write_policy(self, path: Path) -> None: ...

    def write_fields(self, folder: Path, fields_of: FieldsOf, extras: dict[str, Floats]) -> None: ...
