"""Times that fall into pieces. A break is two times with a tiny gap between, and the later is the break's own."""

import functools
import itertools
from collections.abc import Callable, Iterable

import numpy as np

from fem_memhorn.runtime.arrays import IN_MEMORY_BYTES, Floats, Ints

BREAK_GAP = 1e-11  # of the horizon: nothing happens in it, and steps halved many times are still far longer
LONGEST_GAP = 1e-8  # of the horizon: a shorter step is read as a break
ROUNDED_FLOATS = 2  # by which the arithmetic in a formula may move a time
GAP_ROUND_OFFS = 4  # at least: far from zero the floats are coarse, and both sides of a break must stay apart
APART = 4  # gaps, in the steps on both sides; those toward a very narrow end may be as short, but are graded


def round_off(times: Floats) -> float:
    return ROUNDED_FLOATS * float(np.spacing(max(abs(times[0]), abs(times[-1]))))


def break_gap(times: Floats) -> float:
    return max(BREAK_GAP * float(times[-1] - times[0]), GAP_ROUND_OFFS * round_off(times))


def break_steps(times: Floats) -> Ints:
    """The steps that stand for breaks. Step k leads from times[k] to times[k + 1]."""
    steps = np.diff(times)
    inner = steps[1:-1]
    is_short = inner < max(LONGEST_GAP * (times[-1] - times[0]), 2 * break_gap(times))
    stands_apart = APART * inner < np.minimum(steps[:-2], steps[2:])
    return 1 + np.flatnonzero(is_short & stands_apart)


def break_times(times: Floats) -> Floats:
    return times[break_steps(times) + 1]


def arrivals(times: Floats, conditions: Iterable[float]) -> list[int]:
    """The index of the last time before each condition takes effect: the early side of its break, or t1."""
    gap = break_gap(times)

    def arrival(t: float) -> int:
        if t > times[-1] - gap:
            return len(times) - 1
        # The break's own time is up to half a gap after t, so its early side is at least half a gap before.
        return int(times.searchsorted(t - gap / 4)) - 1

    return [arrival(t) for t in conditions]


def pieces(times: Floats) -> list[slice]:
    """The runs of times between the breaks."""
    firsts = [0, *(break_steps(times) + 1).tolist()]
    return [slice(first, stop) for first, stop in itertools.pairwise([*firsts, len(times)])]


def step_count(times: Floats) -> int:
    return len(times) - 1 - len(break_steps(times))


def from_within(times: Floats) -> Floats:
    """The times at which to read a coefficient. One such as (0 < t < 1) has other values at the very ends."""
    return np.clip(times, times[0] + round_off(times), times[-1] - round_off(times))


def regraded(places: Floats, steps: int) -> Floats:
    """That many intervals, graded as those between the places are."""
    return np.interp(np.linspace(0, len(places) - 1, steps + 1), np.arange(len(places)), places)


def with_steps(times: Floats, steps: int) -> Floats:
    """That many steps, or one for each piece. All pieces change by one factor, as Richardson's extrapolation needs."""
    parts = [times[piece] for piece in pieces(times)]
    shares = np.array([len(part) - 1 for part in parts]) * steps / step_count(times)
    counts = np.maximum(shares.astype(int), 1)
    spare = max(steps - counts.sum(), 0)
    most_rounded_down = np.argsort(counts - shares, kind="stable")
    counts[most_rounded_down[:spare]] += 1
    while counts.sum() > max(steps, len(parts)):
        counts[counts.argmax()] -= 1
    return np.concatenate([regraded(part, count) for part, count in zip(parts, counts, strict=True)])


def cut_steps(times: Floats, parts: int) -> Floats:
    """Each step cut into equal parts."""
    return with_steps(times, parts * step_count(times))


def at_times(times: Floats, values: Floats, wanted: Floats) -> Floats:
    """Linear interpolation along the first axis."""
    places = np.interp(wanted, times, np.arange(len(times)))
    early = np.minimum(places.astype(int), len(times) - 2)
    shares = (places - early).reshape(-1, *[1] * (values.ndim - 1))
    found: Floats = (1 - shares) * values[early] + shares * values[early + 1]
    return found


def cached_rows(read: Callable[[int], Floats], nodes: int) -> Callable[[int], Floats]:
    """A field at each time as (nodes, components), of which the latest few are kept."""

    def columns(k: int) -> Floats:
        return np.ascontiguousarray(read(k), float).reshape(nodes, -1)

    return functools.lru_cache(4 + IN_MEMORY_BYTES // columns(0).nbytes)(columns)
