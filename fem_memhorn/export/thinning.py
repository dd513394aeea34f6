"""Finding the smallest tables that stay close to the stored policy where the mass is."""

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
FEWEST, MOST_REFINED = 4, 3  # nodes or steps; and times the stored policy's own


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
    """With their relative error; None if no tables fit. Each round refines what gains the most for its bytes."""
    rng, steps = np.random.default_rng(0), np.setdiff1d(range(len(source.times) - 1), break_steps(source.times))
    samples = [source.places(k, masses(k), 1 + POINTS // len(steps), rng) for k in steps]
    exact, durations = np.array([law(*sample) for sample in samples]), np.diff(source.times)[steps]

    def mean_square(u: Floats) -> float:
        return float(durations @ (u**2).sum(2).mean(1))

    def tried(sizes: Ints) -> tuple[Tables, float] | None:
        times = with_steps(source.times, int(sizes[0]))
        if _size(len(times), sizes[1:], len(limits), width) > most_bytes:
            return None
        tables = Tables.of(source, limits, times, sizes[1:])
        misses = np.array([tables(*sample) for sample in samples]) - exact
        return tables, float(np.sqrt(mean_square(misses) / (mean_square(exact) or 1)))

    most = MOST_REFINED * np.r_[len(steps), source.counts]
    sizes = np.r_[FEWEST * len(pieces(source.times)), [FEWEST] * len(source.counts)]
    best = tried(sizes)
    while best is not None and best[1] > WANTED_ERROR:
        options = []
        for k in np.flatnonzero(sizes < most):
            larger = np.where(np.arange(len(sizes)) == k, np.ceil(GROWTH * sizes).astype(int), sizes)
            if (found := tried(larger)) is not None:
                options.append((found[1], int(k), larger, found))
        if not options:
            break
        _, _, sizes, best = min(options)
    return best
