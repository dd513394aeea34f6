"""Finding the smallest tables that stay close to the stored policy where the mass is."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_memhorn.export.barriers import Barriers
from fem_memhorn.export.resampling import Source
from fem_memhorn.export.tables import VALUE, Tables
from fem_memhorn.flight.particles import Law
from fem_memhorn.geometry import break_steps
from fem_memhorn.geometry.times import pieces, with_steps
from fem_memhorn.runtime.arrays import Floats, Ints

# Of the control's root mean square. The cost's error is about its square, but the target's miss is of its own order.
WANTED_ERROR = 0.004
CODE_BYTES = 3000  # allowed for the function itself
POINTS = 6000  # at which the error is measured, over all times
SCALES = (0.15, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 3)  # of the stored policy's own nodes along each axis
GROWTH = 1.4  # of the nodes along one axis, or of the steps, in tuning them
FEWEST = 4  # nodes along an axis, or steps between two breaks in time

type Masses = Callable[[int], Floats | None]  # at the nodes of each stored time, if they are known
type Sizes = tuple[int, ...]  # the steps, and then the nodes along each axis


class Trial(NamedTuple):
    """Trials compare by their error."""

    error: float
    sizes: Sizes


def size_of(tables: Tables, real_bytes: int) -> int:
    """In bytes, once compiled."""
    bytes_a_time = _bytes_a_time(tables.counts, len(tables.limits), real_bytes)
    return _fixed_bytes(tables.barriers, real_bytes) + len(tables.times) * bytes_a_time


def _fixed_bytes(barriers: Barriers, real_bytes: int) -> int:
    code = CODE_BYTES * (2 if len(barriers.cells) else 1)
    return code + barriers.size(real_bytes)


def _bytes_a_time(counts: Ints, inputs: int, real_bytes: int) -> int:
    n = len(counts)
    lattice_reals = 1 + n + n * n + counts.sum()  # the time, the centre, the shear and the axes
    input_reals = inputs * (n + 2)  # gains, an offset and a scale
    values = inputs * counts.prod()
    return int(VALUE.itemsize * values + real_bytes * (lattice_reals + input_reals))


def thinned(
    source: Source, law: Law, masses: Masses, limits: Floats, most_bytes: int, real_bytes: int
) -> tuple[Tables, float] | None:
    """With their relative error; None if no tables fit."""
    trials = _Trials(source, law, masses, limits, most_bytes, real_bytes)
    best = _grown(trials, source)
    if math.isinf(best.error):
        return None
    last = None
    while best != last:
        last = best
        for k in range(len(best.sizes)):
            best = _shrunk(trials, best, k) if best.error <= WANTED_ERROR else _traded(trials, best, k)
    return trials.tables(best.sizes), best.error


class _Trials:
    """Tables of any size, compared with the stored policy at the same points."""

    def __init__(
        self, source: Source, law: Law, masses: Masses, limits: Floats, most_bytes: int, real_bytes: int
    ) -> None:
        self._source = source
        self._limits = limits
        self._most_bytes = most_bytes
        self._real_bytes = real_bytes
        self._pieces = len(pieces(source.times))
        steps = np.setdiff1d(range(len(source.times) - 1), break_steps(source.times))
        self.stored_steps = len(steps)
        self._durations = np.diff(source.times)[steps]
        rng = np.random.default_rng(0)
        self._samples = [source.places(k, masses(k), 1 + POINTS // len(steps), rng) for k in steps]
        self._exact = np.array([law(t, x) for t, x in self._samples])
        self._error = functools.cache(self._measured_error)
        self._barriers = functools.cache(self._laid_barriers)

    def attempt(self, wanted: Sizes) -> Trial:
        """With as many of the wanted steps as fit."""
        counts = np.maximum(wanted[1:], FEWEST)
        bytes_a_time = _bytes_a_time(counts, len(self._limits), self._real_bytes)
        fixed_bytes = _fixed_bytes(self._barriers(*counts.tolist()), self._real_bytes)
        times_that_fit = (self._most_bytes - fixed_bytes) // bytes_a_time
        steps = max(wanted[0], FEWEST * self._pieces)
        steps = min(steps, times_that_fit - self._pieces)  # each piece has one more time than it has steps
        if steps < 2 * self._pieces:
            return Trial(math.inf, ())
        sizes = (steps, *counts.tolist())
        return Trial(self._error(sizes), sizes)

    def tables(self, sizes: Sizes) -> Tables:
        times = with_steps(self._source.times, sizes[0])
        return Tables.of(self._source, self._limits, times, np.array(sizes[1:]), self._barriers(*sizes[1:]))

    def _laid_barriers(self, *counts: int) -> Barriers:
        walls = self._source.thin_walls
        if not len(walls):
            return Barriers.none()
        lattice, _, _ = self._source.at(self._source.times[0], np.array(counts))
        return Barriers.of(walls - lattice.centre, lattice.axes)

    def _measured_error(self, sizes: Sizes) -> float:
        tables = self.tables(sizes)
        misses = np.array([tables(t, x) for t, x in self._samples]) - self._exact
        return math.sqrt(self._mean_square(misses) / (self._mean_square(self._exact) or 1))

    def _mean_square(self, u: Floats) -> float:
        return float(self._durations @ (u**2).sum(2).mean(1))


def _grown(trials: _Trials, source: Source) -> Trial:
    """All the axes grow together first, since a ridge in S that lies across them gains nothing from any one alone."""
    stored_cells = np.where(source.space.periodic, source.counts, source.counts - 1)
    best = trials.attempt((FEWEST,) * (1 + len(stored_cells)))
    for scale in SCALES:
        if best.error <= WANTED_ERROR:
            break
        steps = round(max(scale, 1) * trials.stored_steps)
        counts = 1 + (scale * stored_cells).round().astype(int)
        best = min(best, trials.attempt((steps, *counts)))
    return best


def _shrunk(trials: _Trials, best: Trial, k: int) -> Trial:
    """With less of size k, if that is still close enough."""
    smaller = trials.attempt(_scaled(best.sizes, k, 1 / GROWTH))
    return smaller if smaller.error <= WANTED_ERROR else best


def _traded(trials: _Trials, best: Trial, k: int) -> Trial:
    """With less or more of size k, and all the steps that then fit, if that is closer."""
    most_steps = round(SCALES[-1] * trials.stored_steps)
    candidates = [best]
    for factor in (1 / GROWTH, GROWTH):
        counts = _scaled(best.sizes, k, factor)[1:]
        candidates.append(trials.attempt((most_steps, *counts)))
    return min(candidates)


def _scaled(sizes: Sizes, k: int, factor: float) -> Sizes:
    return (*sizes[:k], round(sizes[k] * factor), *sizes[k + 1 :])
