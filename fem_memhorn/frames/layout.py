"""How a frame treats each state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.frames.turning import Turning
from fem_memhorn.geometry.frame import Kind
from fem_memhorn.geometry.space import Space


@dataclass
class Layout:
    space: Space
    pinned: Flags  # the nodes stand still, because the state cost has sharp features along this state
    order: list[int]  # each followed state is sheared by those before it
    kind: int = Kind.FOLLOWING
    turning: Turning | None = None

    def of(self, kind: int, turning: Turning | None = None) -> "Layout":
        return Layout(self.space, self.pinned | (kind == Kind.STILL), self.order, kind, turning)

    @cached_property
    def followed(self) -> Flags:
        """The states along which the frame moves and scales with the density."""
        return self.space.free & ~self.pinned

    @cached_property
    def origin(self) -> Floats:
        """What the other states are measured from. A wall stays put only if it is that point."""
        low, high = self.space.low, self.space.high
        return np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
