"""A block of the dual: one kind of multiplier, with all that is peculiar to it.

A block owns a part of the unknown, its `multiplier`, and a part of what the forward sweep measures. Both reach it as
flat vectors, since that is how secants and checkpoints hold them. The kinds are in `blocks/`.
"""

import abc
import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_memhorn.recursion.answer import NodalValues
from fem_memhorn.recursion.figures import Figures
from fem_memhorn.runtime.arrays import Floats

type PathReader = Callable[[int], NodalValues]  # from the index of a time


class Demand(enum.IntEnum):
    """What a block asks of the density. The strictest blocks set the terminal error."""

    NOTHING = 0
    SOFT = 1  # a miss is paid for, at the user's penalty
    HARD = 2  # it must be met, and the supervision raises the penalty until it is


@dataclass
class Forcing:
    """What the blocks add to the backward equation, on all the grid's nodes."""

    rises: list[Floats]  # of S at each condition, going back in time
    field: Callable[[float], Floats] | None = None  # at a time, a row for a state cost and any for a drift


class Swept(Protocol):
    """What a forward sweep leaves to be measured. Its methods are collective."""

    def masses_at(self, condition: int) -> Floats:
        """On all the grid's nodes."""

    def along_path[T](self, measure: Callable[[PathReader], T]) -> T:
        """Run `measure` on rank 0, and share its result. It gathers the whole history, which is dear."""


class Transfer(Protocol):
    """From one grid's nodes to another's. On rank 0."""

    @property
    def times(self) -> Floats:
        """Of the new grid."""

    def at_condition(self, condition: int, rows: Floats) -> Floats:
        """Each row is on the nodes of that condition's density."""

    def at_time(self, t: float, columns: Floats) -> Floats:
        """Each column is on all the nodes."""


class Block(abc.ABC):
    """Every rank has one alike. The defaults suit a few plain numbers that belong to no nodes.

    `penalty` is the γ that stands in for a hard demand.
    """

    size: int  # of its multiplier
    measured_size: int
    demand: Demand
    is_field = False  # it has values at every time, and a cost that only the whole path tells

    # Its part in the sweeps.

    @abc.abstractmethod
    def force(self, multiplier: Floats, forcing: Forcing) -> None:
        """Add what it does to the backward equation."""

    @abc.abstractmethod
    def measure(self, multiplier: Floats, swept: Swept) -> Floats:
        """Collective."""

    # Its part in the recursion.

    @abc.abstractmethod
    def judge(self, multiplier: Floats, measured: Floats, penalty: float) -> Figures:
        """With its update and its norm. `dual` and `cost` leave out the start's term, −∫ S(t0) ρ0."""

    @abc.abstractmethod
    def update(self, response: Floats, multiplier: Floats, penalty: float) -> Floats:
        """The plain step, before any damping. It is linear in both, and is also given secants, one in each row."""

    def centred(self, moves: Floats, weights: Floats) -> Floats:
        """Without any free constant, along the last axis."""
        return moves

    def projected(self, multiplier: Floats) -> Floats:
        """The nearest that is allowed, such as a price that is not negative."""
        return multiplier

    def sharpened(self, update: Floats, weights: Floats) -> Floats:
        """A better step than the plain one, from the block's own model of the dual."""
        return update

    def resolved(self, values: Floats, weights: Floats) -> Floats:
        """Without the waves that the grid cannot steer by."""
        return values

    def hilbert_distance(self, change: Floats) -> float:
        """Between the φ of two multipliers that differ so."""
        return 0.0

    # Its part in comparing grids, and in going from one to the next.

    def reward(self, multiplier: Floats) -> float:
        """Its term in the dual with no penalty, as far as that needs no forward sweep."""
        return 0.0

    def path_cost(self, measured: Floats) -> float:
        """The rest of that term, which only a field has."""
        return 0.0

    def carried(self, rows: Floats, transfer: Transfer) -> Floats:
        """Multipliers or changes of them, one in each row, on another grid. On rank 0."""
        return rows

    def fitted(self, multiplier: Floats) -> Floats:
        """From a guess that left this block out, or from a grid with the same nodes and fewer steps."""
        return multiplier if len(multiplier) else np.zeros(self.size)
