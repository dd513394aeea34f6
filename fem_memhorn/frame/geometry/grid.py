"""A frame with its time steps, and how it is to be solved on."""

import enum
from dataclasses import dataclass
from typing import Any

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.geometry import Lattice, arrivals
from fem_memhorn.runtime.arrays import Floats


class Kind(enum.IntEnum):
    """Of frame. Each is safer than the one before, and takes more nodes for the same accuracy."""

    FOLLOWING = 0  # it moves, scales and shears with a single mode, and a quadratic is taken out of S
    SPREAD = 1  # likewise with several routes, but with no quadratic
    STILL = 2  # it stands over all that the mass ever visits


class Damping(enum.IntEnum):
    """Of the differences. Each is safer than the one before, and less exact."""

    LIGHT = 0  # upwinding of the fifth order
    LIMITED = 1  # of the first order where S has a cliff that the nodes cannot resolve
    MONOTONE = 2  # of the first order everywhere, which cannot overshoot


@dataclass
class FrameGrid:
    frame: Frame
    times: Floats
    fineness: float
    pilot: bool  # only there to find the path
    layout: int = 0  # how often the frame has been laid anew
    is_split: bool = False  # it is the last frame, with more nodes
    earlier_times: Floats | None = None  # before steps were last added
    kind: int = Kind.FOLLOWING
    damping: int = Damping.LIGHT

    def __post_init__(self) -> None:
        if self.damping == Damping.MONOTONE:  # upwinding what a quadratic leaves of S could raise S
            self.frame = self.frame.without_reference()

    @property
    def is_fragile(self) -> bool:
        return self.kind == Kind.FOLLOWING and self.damping == Damping.LIGHT


def lattices_at(grid: FrameGrid, conditions: list[float]) -> list[Lattice]:
    """The nodes on which the mass arrives at each of those times."""
    motion = Motion(grid.frame)
    return [motion.at(grid.times[k])[0] for k in arrivals(grid.times, conditions)]


def read_grid(entries: dict[str, Any]) -> FrameGrid:
    """From a checkpoint."""
    return FrameGrid(Frame(**entries.pop("frame")), **entries)
