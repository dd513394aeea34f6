"""What the recursion and its supervision ask of a discretised problem.

They see only whole vectors, with one number for each node. Every method is collective, unless it says otherwise.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Protocol

from fem_memhorn.arrays import Floats
from fem_memhorn.particles import Walls
from fem_memhorn.recursion.claim import Claim, Value
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.recursion.objective import Objective
from fem_memhorn.recursion.search import Record


@dataclass(frozen=True)
class Traits:
    """What a first look at the problem tells."""

    safe_lambda: float
    matched: bool  # λG = Σ
    fully_actuated: bool
    travel_cost: float  # a rough cost of moving the mean
    warnings: list[str]
    smooth: bool = True  # no edges in the densities or the costs, and no corners in the way
    hopeless_from: float = 1.0  # a terminal error that, by what Gaussians can do, no higher penalty will cure
    least_cost: float = -math.inf  # the sum of the least that each term of the cost can be


@dataclass(frozen=True)
class Size:
    """All that the supervision knows of a grid."""

    states: int
    unknowns: int
    steps: int
    ranks: int = 1
    fineness: float = 1.0
    pilot: bool = False  # only there to find the path
    draft: bool = False  # too coarse for the drift, and only a step toward a grid that is not
    chosen: bool = False  # the user asked for these nodes
    order: int = 2  # of the error in space, where all is smooth
    layout: int = 0  # grids with the same layout have the same error in time, for the same steps
    split: bool = False  # made from the grid before by shrinking all its cells alike
    next_order: float = 0.0  # the usual size of the term after that order's, as a share of the cost
    rounding: float = 0.0  # as in `Ends`
    moves: bool = False  # the nodes follow the last path, so a grid that has lost the density is laid anew
    has_instants: bool = False  # the steps are laid on jumps or pulses in time
    is_delicate: bool = False  # it suits one hump only, so a gross loss calls for a safer kind at once
    is_still: bool = False  # only a broken sweep calls for a safer kind
    room: float = math.inf  # how many times as many unknowns the settings allow


@dataclass
class Successor:
    """Another grid, and vectors carried over to it. Only the scheme that made a grid looks inside it."""

    grid: Any
    terminal: Floats
    carried: list[Floats]


@dataclass
class Challenge:
    """What a search beyond a grid's open ends has found."""

    saving: float  # of the cost, if the mass could go there
    tails: float  # what the end densities' long tails add to the cost
    tail_doubt: float
    report: dict[str, Any]  # `search` in the summary


class Answer(Protocol):
    """The path that one S(t1) leads to. All but `times` and `walls` is for rank 0 alone."""

    format_version: ClassVar[int]  # of the result that it writes
    ends: Ends

    @property
    def times(self) -> Floats: ...

    @property
    def walls(self) -> Walls: ...

    @property
    def inputs(self) -> int: ...

    def write_policy(self, path: Path) -> None: ...

    def claim(self) -> Claim:
        """What flown particles should do."""

    def value(self) -> Value: ...

    def write_fields(self, folder: Path, extras: dict[str, Floats]) -> dict[str, Any]:
        """Write the time series, and return the figures of the paper's stability conditions."""


class Discretisation(Protocol):
    size: Size
    ends: Ends

    def backward(self, terminal: Floats, residual: float, mismatch: float) -> Floats:
        """S(t0) from S(t1), as exactly as an iterate with this residual needs. It stores the history."""

    def forward(self) -> Floats:
        """The nodes' masses at t1, under the stored history."""

    def leak(self) -> float:
        """The most mass that the last forward sweep ever had where the grid ends and the problem does not."""

    def upwinding(self) -> float:
        """To first order, what added diffusion contributed to the last sweeps' cost, if that can be told apart.

        For a problem with edges it is the price of the terminal cost's edge, of which only the size is known.
        """

    def first_epochs(self, terminal: Floats, objective: Objective, most: int) -> tuple[Floats, list[Record]]:
        """A better first guess by some cheaper recursion, if there is one, with the records of its epochs."""

    def answer(self, terminal: Floats) -> Answer: ...

    def finer(
        self, answer: Answer, terminal: Floats, changes: list[Floats], is_sound: bool, may_drop_steps: bool
    ) -> Successor | None:
        """The next grid along that path, with S(t1) and changes of it. None if the settings allow none.

        A grid that was not `is_sound` failed to hold the density, and needs to be better rather than finer.
        With `may_drop_steps`, the steps that were last added made no difference to the cost.
        """

    def with_steps(self, steps: int) -> Any:
        """The grid with the same nodes and that many time steps."""

    def stream_history(self, consume: Callable[[Iterator[Floats]], None]) -> None:
        """Pass S at each time to `consume` on rank 0."""

    def recall_history(self, read: Callable[[int], Floats]) -> None:
        """Take S at each time from `read`, which is called on rank 0."""

    def close(self) -> None: ...


class PartialDiscretisation(Discretisation, Protocol):
    """One whose `size.moves`. It covers only a part of the space, so it can lose the density or miss a route."""

    def safer(self) -> Successor | None:
        """A fresh start on a grid of a more robust kind, if there is one."""

    def coarser(self, terminal: Floats) -> dict[str, Any]:
        """The `unknowns` of the same grid with fewer nodes, and the `change` of the dual there, if it can be swept."""

    def challenge(self, answer: Answer, terminal: Floats, cost: float) -> Challenge: ...

    def wider(self) -> Successor | None:
        """A fresh start on a grid that holds what the challenge found, if the settings allow one."""


class Scheme(Protocol):
    """A way to discretise one problem."""

    traits: Traits
    lam: float

    def first(self, start: Any) -> Successor:
        """The first grid and guess: from nothing, from the user's φ1, or from an earlier Solution."""

    def discretise(self, grid: Any, scratch: Path) -> Discretisation: ...

    def probes(self, grid: Any) -> Floats:
        """Points at which to recognise the problem again. On rank 0."""

    def domain_marks(self, probes: Floats) -> dict[str, Any]:
        """Numbers that recognise the domain. On rank 0."""
