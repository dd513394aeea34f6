"""A coefficient with what it reads and when it acts, for code that must look at all of a problem's alike."""

import enum
from dataclasses import dataclass

import numpy as np

from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.runtime.arrays import Floats

SPAN = 100.0  # the factor by which trial densities, and distances between agents, depart from the usual one


class Reads(enum.Enum):
    """What follows the states in the columns of a coefficient's points."""

    NOTHING_MORE = enum.auto()
    DENSITY = enum.auto()
    OTHER_AGENT = enum.auto()


@dataclass(frozen=True)
class Term:
    coefficient: Coefficient
    reads: Reads = Reads.NOTHING_MORE
    time: float | None = None  # of a cost that is paid once; the others act all along

    def arguments(self, x: Floats) -> Floats:
        """The points x, with trial values of whatever else the coefficient reads. Their scale falls down the rows.

        Checkpoints hold the values of functions there, so a change here needs a new format version.
        """
        if self.reads is Reads.DENSITY:
            widths = np.ptp(x, axis=0)
            usual = 1 / widths[widths > 0].prod()
            return np.c_[x, usual * np.geomspace(SPAN, 1 / SPAN, len(x))]
        if self.reads is Reads.OTHER_AGENT:
            elsewhere = np.roll(x, len(x) // 2 + 1, axis=0)
            shares = np.geomspace(1, 1 / SPAN, len(x))
            return np.c_[x, x + shares[:, None] * (elsewhere - x)]
        return x
