"""Finding the smallest tables that stay close to the stored policy where the mass is."""

import functools
import math
from collections.abc import Callable

import numpy as np

from fem_memhorn.export.tables import Source, Tables
from fem_memhorn.flight.particles import Law
from fem_memhorn.geometry import break_steps
from fem_memhorn.geometry.times import pieces, with_steps
from fem_memhorn.runtime.arrays import Floats, Ints

# Of the control's root mean square. The cost's error is about its square, but the target's miss is of its own order.
WANTED_ERROR = 0.004
CODE_BYTES = 3000  # allowed for the function itself
POINTS = 6000
GROWTH = 1.4  # of the nodes along one axis, or of the steps
FEWEST, ROUNDS = 4, 3  # nodes or steps; and rounds over the axes
SCALES = (0.15, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 3)  # of the stored policy's own nodes along each axis


def size_of(tables: Tables, width: int) -> int:
    return _size(len(tables.times), np.array([axis.shape[1] for axis in tables.axes]), len(tables.limits), width)


def _size(times: int, counts: Ints, inputs: int, width: int) -> int:
    """In bytes, if a real number has that width."""
    n = len(counts)
    reals = 1 + n + n * n + counts.sum() + inputs * (n + 2)
    return int(CODE_BYTES + times * (2 * inputs * counts.prod() + width * reals))


def thinned(
    source: Source, law: Law, limits: Floats, masses: Callable[[int], Floats | None], most_bytes: int, width: int
) -> tuple[Tables, float] | None:
    """With their relative error; None if no tables fit.

    All the axes grow together first, since a ridge in S that lies across them gains nothing from any one alone.
    """
    rng, steps = np.random.default_rng(0), np.setdiff1d(range(len(source.times) - 1), break_steps(source.times))
    samples = [source.places(k, masses(k), 1 + POINTS // len(steps), rng) for k in steps]
    exact, durations = np.array([law(*sample) for sample in samples]), np.diff(source.times)[steps]

    def mean_square(u: Floats) -> float:
        return float(durations @ (u**2).sum(2).mean(1))

    @functools.cache
    def error_of(wanted: int, *counts: int) -> tuple[float, tuple[int, ...]]:
        """With as many of the wanted steps as fit, and the sizes that were used."""
        sizes, each = np.maximum(counts, FEWEST), _size(1, np.maximum(counts, FEWEST), len(limits), width) - CODE_BYTES
        count = min(max(wanted, FEWEST * parts), (most_bytes - CODE_BYTES) // each - parts)
        if count < 2 * parts:
            return math.inf, ()
        tables = Tables.of(source, limits, with_steps(source.times, count), sizes)
        misses = np.array([tables(*sample) for sample in samples]) - exact
        return math.sqrt(mean_square(misses) / (mean_square(exact) or 1)), (count, *sizes.tolist())

    parts, cells = len(pieces(source.times)), source.counts - ~source.space.periodic
    best = error_of(FEWEST, *[FEWEST] * len(cells))
    for scale in SCALES:
        if best[0] > WANTED_ERROR:
            best = min(best, error_of(round(max(scale, 1) * len(steps)), *(1 + (scale * cells).round().astype(int))))
    if math.isinf(best[0]):
        return None
    for k in [*range(len(best[1]))] * ROUNDS:
        if best[0] <= WANTED_ERROR:  # shed what is not needed
            found = error_of(*_scaled(best[1], k, 1 / GROWTH))
            best = found if found[0] <= WANTED_ERROR else best
        else:  # trade steps against nodes
            trades = (_scaled(best[1], k, factor)[1:] for factor in (1 / GROWTH, GROWTH))
            best = min(best, *(error_of(round(SCALES[-1] * len(steps)), *counts) for counts in trades))
    return Tables.of(source, limits, with_steps(source.times, best[1][0]), np.array(best[1][1:])), best[0]


def _scaled(sizes: tuple[int, ...], k: int, factor: float) -> list[int]:
    return [round(size * factor) if j == k else size for j, size in enumerate(sizes)]
