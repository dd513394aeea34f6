"""What the recursion and its supervision ask of a discretised problem.

They see only whole vectors, with one number for each node. Every method is collective, unless it says otherwise.
"""

import enum
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from fem_memhorn.recursion.answer import Answer
from fem_memhorn.recursion.dual import Dual
from fem_memhorn.recursion.guess import Start
from fem_memhorn.recursion.iteration import Epoch
from fem_memhorn.runtime.arrays import Floats

FIRST_PENALTY = 5  # times the cost of the move: high enough to make it, low enough to be smooth
UNMOVED = 0.95  # at this terminal error, next to no mass has arrived
MORE_STEPS = 1.6  # the factor of each rise of the time steps


@dataclass(frozen=True)
class Traits:
    """What a first look at the problem tells."""

    safe_lambda: float
    matched: bool  # λG = Σ
    fully_actuated: bool
    travel_cost: float  # a rough cost of moving the mean
    warnings: list[str]
    smooth: bool = True  # no jumps in the densities or the costs, and no corners in the way
    hopeless_from: float = 1.0  # a terminal error that, by what Gaussians can do, no higher penalty will cure
    least_cost: float = -math.inf  # the sum of the least that each term of the cost can be


class Grid(Protocol):
    """Nodes and time steps. Only the scheme that made it looks any further."""

    times: Floats


class Robustness(enum.IntEnum):
    """Of a kind of grid, by what it takes to give it up for a safer one."""

    FRAGILE = 0  # it suits one mode only, so one gross loss of the density is enough
    FAIR = 1  # several losses in a row
    STURDY = 2  # only a broken sweep
    SAFE = 3  # nothing: it loses no mass, and only long time steps can make ρ negative


@dataclass(frozen=True)
class ErrorModel:
    """What is known beforehand of a grid's error."""

    order: int = 2  # in space, where all is smooth
    next_order: float = 0.0  # the usual size of the term after that order's, as a share of the cost
    layout: int = 0  # grids with the same layout have the same error in time, for the same steps
    split: bool = False  # made from the grid before by shrinking all its cells alike
    rounding: float = 0.0  # as in `Ends`
    has_instants: bool = False  # the steps are laid on breaks or pulses in time
    ripples: float = 0.2  # of the tolerance: the negative mass that it may have without distorting the terminal error
    cell_size: float | None = None  # if the number of unknowns does not tell it
    is_bang_bang: bool = False  # the control jumps from limit to limit


@dataclass(frozen=True)
class Size:
    """All that the supervision knows of a grid."""

    states: int
    unknowns: int
    steps: int
    ranks: int = 1
    fineness: float = 1.0
    room: float = math.inf  # how many times as many unknowns the settings allow
    pilot: bool = False  # only there to find the path
    draft: bool = False  # too coarse for the drift, and only a step toward a grid that is not
    chosen: bool = False  # the user asked for these nodes
    is_partial: bool = False  # it has a `Coverage`
    robustness: Robustness = Robustness.SAFE
    errors: ErrorModel = field(default_factory=ErrorModel)


@dataclass
class Successor:
    """Another grid, and what to start from there."""

    grid: Grid
    multiplier: Floats
    changes: list[Floats] = field(default_factory=list)  # of the multiplier, carried over; on rank 0 alone
    epochs: list[Epoch] = field(default_factory=list)  # of any cheaper recursion that found it


@dataclass
class Challenge:
    """What a search beyond a grid's open ends has found."""

    saving: float  # of the cost, if the mass could go there
    tails: float  # what the end densities' long tails add to the cost
    tail_doubt: float
    report: dict[str, Any] | None  # `search` in the summary


@dataclass(frozen=True)
class Visit:
    """A sample of the times and points at which a solve has read its problem."""

    times: Floats
    points: Floats  # as (groups, points, states); the times take the groups in turn


class Coverage(Protocol):
    """Of a grid that holds only a part of the space, and so can lose the density or miss a route."""

    def leak(self) -> float:
        """The most mass that the last forward sweep ever had where the grid ends and the problem does not."""

    def challenge(self, multiplier: Floats, cost: float) -> Challenge: ...

    def wider(self) -> Successor | None:
        """A fresh start on a grid that holds what the challenge found, if the settings allow one."""

    def routes(self) -> dict[str, Floats]:
        """All that the search has learnt so far, as named arrays for a checkpoint."""

    def recall_routes(self, routes: dict[str, Floats]) -> None: ...


class Discretisation(Protocol):
    size: Size
    dual: Dual

    @property
    def coverage(self) -> Coverage | None: ...

    def backward(self, multiplier: Floats, residual: float, mismatch: float) -> Floats:
        """S(t0), as exactly as an iterate with this residual needs. It stores the history."""

    def forward(self) -> Floats:
        """What the dual's blocks measure, under the stored history."""

    def bias(self) -> float:
        """To first order, what added diffusion contributed to the last sweeps' cost, if that can be told apart.

        If the terminal cost jumps, it is the cost of misplacing that jump, of which only the size is known.
        """

    def shape_gap(self) -> float:
        """The share of the last sweeps' mass, over time, that lies where the grid's shape is not the domain's."""

    def answer(self, multiplier: Floats) -> Answer: ...

    def finer(self, best: Floats, vectors: list[Floats], is_sound: bool, may_drop_steps: bool) -> Successor | None:
        """The next grid along the path of the `best` multiplier, if the settings allow one.

        `vectors` are a multiplier and changes of it, to be carried there. A grid that was not `is_sound` failed to
        hold the density, and needs to be better rather than finer. With `may_drop_steps`, the steps that were last
        added made no difference to the cost.
        """

    def coarser(self, multiplier: Floats) -> tuple[int, float | None]:
        """The unknowns of the same grid with fewer nodes, and the change of the dual there, if it can be swept."""

    def safer(self) -> Successor | None:
        """A fresh start on a grid of a more robust kind, if there is one."""

    def with_steps(self, steps: int) -> Grid:
        """The grid with the same nodes and that many time steps."""

    def visits(self) -> list[Visit]:
        """Where this grid lies, and where any search has been. On rank 0."""

    def stream_history(self, consume: Callable[[Iterator[Floats]], None]) -> None:
        """Pass S at each time to `consume` on rank 0."""

    def recall_history(self, read: Callable[[int], Floats]) -> None:
        """Take S at each time from `read`, which is called on rank 0."""

    def close(self) -> None: ...


class Scheme(Protocol):
    """A way to discretise one problem."""

    name: str
    traits: Traits
    lam: float

    def first(self, start: Start, penalty: float, scratch: Path) -> Successor:
        """The first grid and guess."""

    def discretise(self, grid: Grid, scratch: Path) -> Discretisation: ...

    def probes(self, grid: Grid) -> Floats:
        """Points at which to recognise the problem again. On rank 0."""

    def domain_marks(self, probes: Floats) -> dict[str, Floats]:
        """Numbers that recognise the domain. On rank 0."""
