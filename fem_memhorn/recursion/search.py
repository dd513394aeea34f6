"""What the recursion remembers from one epoch to the next."""

from dataclasses import dataclass, field
from typing import Any

from fem_memhorn.arrays import Floats

type Record = dict[str, Any]  # one epoch, as `history` in the summary gives it


@dataclass
class Iterate:
    """One epoch's input S(t1) and its outputs."""

    terminal: Floats
    start: Floats  # S(t0)
    reached: Floats  # the nodes' masses at t1


@dataclass
class Secants:
    """Recent changes of S(t1), and the changes that they made to log(ρ1 / ρ(t1)), with the trust in them."""

    moves: list[Floats] = field(default_factory=list)
    responses: list[Floats] = field(default_factory=list)
    radius: float = 1.0


@dataclass
class Search:
    guess: Floats  # S(t1), until there is a best iterate
    best: Iterate | None = None
    secants: Secants = field(default_factory=Secants)
    rejections: int = 0  # in a row

    @property
    def terminal(self) -> Floats:
        return self.guess if self.best is None else self.best.terminal
