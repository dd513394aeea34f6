"""The unknown of the recursion on one grid, as a list of blocks that are packed end to end."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_memhorn.recursion.block import Block, Forcing, Swept, Transfer
from fem_memhorn.runtime.arrays import Floats


@dataclass(frozen=True)
class Dual:
    """Only the last block's size may depend on the time steps."""

    blocks: list[Block]
    initial: Floats  # the masses at t0
    lam: float

    @property
    def has_field(self) -> bool:
        return any(block.is_field for block in self.blocks)

    def split(self, vectors: Floats) -> list[Floats]:
        """Each block's part, along the last axis."""
        return _split(vectors, [block.size for block in self.blocks])

    def split_measured(self, measured: Floats) -> list[Floats]:
        return _split(measured, [block.measured_size for block in self.blocks])

    def parts(self, vectors: Floats) -> Iterator[tuple[Block, Floats]]:
        return zip(self.blocks, self.split(vectors), strict=True)

    def forcing(self, multiplier: Floats, conditions: int) -> Forcing:
        forcing = Forcing([np.zeros(len(self.initial)) for _ in range(conditions)])
        for block, own in self.parts(multiplier):
            block.force(own, forcing)
        return forcing

    def measure(self, multiplier: Floats, swept: Swept) -> Floats:
        """Collective."""
        return np.concatenate([block.measure(own, swept) for block, own in self.parts(multiplier)])

    def reward(self, multiplier: Floats) -> float:
        return sum(block.reward(own) for block, own in self.parts(multiplier))

    def path_cost(self, measured: Floats) -> float:
        parts = zip(self.blocks, self.split_measured(measured), strict=True)
        return sum(block.path_cost(own) for block, own in parts)

    def carried(self, vectors: list[Floats], transfer: Transfer) -> list[Floats]:
        """To another grid. On rank 0."""
        parts = [block.carried(rows, transfer) for block, rows in self.parts(np.array(vectors))]
        return [np.concatenate(rows) for rows in zip(*parts, strict=True)]

    def fitted(self, multiplier: Floats) -> Floats:
        """With any last blocks that it lacks, and with this grid's time steps."""
        if len(multiplier) == sum(block.size for block in self.blocks):
            return multiplier
        return np.concatenate([block.fitted(own) for block, own in self.parts(multiplier)])


def _split(vectors: Floats, sizes: list[int]) -> list[Floats]:
    return np.split(vectors, np.cumsum(sizes[:-1], dtype=int), axis=-1)
