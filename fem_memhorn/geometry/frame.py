"""A lattice that moves with time, and the quadratic that is subtracted from S on it."""

import enum
from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.geometry.layer import Layer


@dataclass
class Quadratic:
    """level + slope·z − ½ zᵀ curvature z. Points are columns."""

    level: float
    slope: Floats
    curvature: Floats

    def __call__(self, z: Floats) -> Floats:
        values: Floats = self.level + np.einsum("ik,ik->k", z, self.slope[:, None] - self.curvature @ z / 2)
        return values

    def gradient(self, z: Floats) -> Floats:
        return self.slope[:, None] - self.curvature @ z


@dataclass
class Frame:
    """One row of numbers for each time. Any mix of rows is a valid lattice, since sizes are logarithms."""

    times: Floats
    rows: Floats
    counts: Ints  # nodes along each axis
    periods: Floats

    @classmethod
    def of(cls, times: Floats, layers: list[Layer], references: list[Quadratic]) -> "Frame":
        rows = np.array([_pack(layer, reference) for layer, reference in zip(layers, references, strict=True)])
        return cls(times, rows, np.array(layers[0].shape, np.int64), layers[0].periods)

    def layer(self, row: Floats) -> Layer:
        n = len(self.counts)
        sizes = row[1 + 2 * (n + n * n) :]
        log_widths, below, log_gaps = sizes[:n], sizes[n : 2 * n], sizes[2 * n :]
        axes, first = [], 0
        for k, count in enumerate(self.counts):
            last = first + (count if self.periods[k] else count - 1)
            places = np.concatenate([[0], np.exp(log_gaps[first:last]).cumsum()])
            axes.append(np.exp(log_widths[k]) * (places[:count] / places[-1] - below[k]))
            first = last
        return Layer(*self.linear(row), axes, self.periods)

    def without_reference(self) -> "Frame":
        n = len(self.counts)
        return replace(self, rows=self.rows * (np.arange(self.rows.shape[1]) > n + n * n))

    def linear(self, row: Floats) -> tuple[Floats, Floats]:
        """The centre and the shear."""
        n = len(self.counts)
        part = row[1 + n + n * n :]
        return part[:n], part[n : n + n * n].reshape(n, n)

    def reference(self, row: Floats) -> Quadratic:
        n = len(self.counts)
        return Quadratic(row[0], row[1 : 1 + n], row[1 + n : 1 + n + n * n].reshape(n, n))


class Kind(enum.IntEnum):
    """Of frame. Each is safer than the one before, and takes more nodes for the same accuracy."""

    FOLLOWING = 0  # it moves, scales and shears with one hump, and a quadratic is taken out of S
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


def _pack(layer: Layer, reference: Quadratic) -> Floats:
    """The reference, centre, shear, log widths, the share of each width below the centre, and the log gaps."""
    closed = [np.r_[axis, axis[0] + p] if p else axis for axis, p in zip(layer.axes, layer.periods, strict=True)]
    widths = np.array([np.ptp(axis) for axis in closed])
    below = -np.array([axis[0] for axis in closed]) / widths
    log_gaps = [np.log(np.diff(axis) / width) for axis, width in zip(closed, widths, strict=True)]
    quadratic = [[reference.level], reference.slope, reference.curvature.ravel()]
    return np.concatenate([*quadratic, layer.centre, layer.shear.ravel(), np.log(widths), below, *log_gaps])
