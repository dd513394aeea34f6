"""A coefficient's values over time at a few fixed points, sampled more closely where they bend."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import from_within
from fem_memhorn.geometry.times import BREAK_GAP, break_gap
from fem_memhorn.model import Coefficient
from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, TINY, Floats

# Even samples over the horizon; a briefer pulse can fall between two. A function is called once for each.
FUNCTION_SAMPLES = 1024
FORMULA_SAMPLES = 8192
MOST_BREAKS = 256  # the largest are kept; more are a staircase that steps sample well enough
GLANCES = 12  # times of a first look at many points, for those where the coefficient changes
GLANCED_POINTS = 1024
PAIRS = 6  # of points that are then followed
TWIN = 0.05  # of the way to another point: a moving edge or bump reaches the twin at another time
BEND = 1e-3  # of the coefficient's size: a sample this far off its neighbours' chord gets closer ones
SPANS = 40  # of the horizon; a change is judged against the largest in its own span and the two beside it


@dataclass
class Trace:
    """`values` is (times, 2, pairs, components): each point has a twin, and a feature of time shows at both."""

    times: Floats
    values: Floats

    def sizes(self) -> Floats:
        """What a change counts against, by time and component. A tall pulse must not hide a low step elsewhere."""
        times = self.times
        values = self.values.reshape(len(times), -1, self.values.shape[-1])
        evenly = values[times.searchsorted(np.linspace(times[0], times[-1], 256, endpoint=False))]
        usual = np.median(evenly, axis=0)

        spans = np.minimum((times - times[0]) / np.ptp(times) * SPANS, SPANS - 1).astype(int)
        firsts = spans.searchsorted(np.arange(SPANS))
        above = np.maximum.reduceat(values, firsts) - usual
        below = usual - np.minimum.reduceat(values, firsts)
        peaks = np.pad(np.maximum(above, below).max(1), ((1, 1), (0, 0)))
        nearby = np.max([peaks[:-2], peaks[1:-1], peaks[2:]], axis=0)

        # Round-off must not count as a bend, or single precision would be all steps.
        rounding = SINGLE_ROUND_OFF * abs(evenly).mean(0).max(0)
        least = peaks.mean(0) + rounding / BEND + TINY
        sizes: Floats = np.maximum(nearby, least)[spans]
        return sizes

    def turns(self) -> Floats:
        """At each time, the change of slope, in sizes per unit time."""
        slopes = np.diff(self.values, axis=0) / np.diff(self.times)[:, None, None, None]
        return np.pad(shared(np.diff(slopes, axis=0), self.sizes()[1:-1]), 1)


def shared(changes: Floats, sizes: Floats) -> Floats:
    """At each time, the largest change that a point and its twin both make, in sizes."""
    found: Floats = (np.minimum(abs(changes[:, 0]), abs(changes[:, -1])) / sizes[:, None]).max((1, 2))
    return found


class Probe:
    """Reads one coefficient at many times."""

    def __init__(self, part: Coefficient, horizon: Floats, points: Floats) -> None:
        self._part = part
        self._horizon = horizon
        if part.symbols - {"t"}:
            self._samples = FUNCTION_SAMPLES if part.is_function else FORMULA_SAMPLES
            self._points = self._twins(_thinned(points))
        else:
            self._samples = FORMULA_SAMPLES * PAIRS  # for about the same work, since one point tells all
            self._points = points[None, :1]

    def __call__(self, times: Floats) -> Floats:
        values = self._read(times, self._points.reshape(-1, self._points.shape[2]))
        return values.reshape(len(times), *self._points.shape[:2], -1)

    def trace(self) -> Trace:
        """Intervals are halved until the samples lie on their neighbours' chords, or are a break's gap apart."""
        times = from_within(np.linspace(self._horizon[0], self._horizon[1], self._samples + 1))
        trace = Trace(times, self(times))
        halvings = math.ceil(-math.log2(BREAK_GAP))
        most = self._samples + MOST_BREAKS * 2 * halvings  # enough to close in on each from both sides
        while len(trace.times) < most:
            gaps = np.diff(trace.times)
            off_chord = np.pad(trace.turns()[1:-1] / (1 / gaps[:-1] + 1 / gaps[1:]), 1)
            bends = np.maximum(off_chord[:-1], off_chord[1:])
            bent = np.flatnonzero((bends > BEND) & (gaps > break_gap(self._horizon) / 2))
            if not len(bent):
                break
            worst_first = bent[np.argsort(-bends[bent], kind="stable")]
            halved = np.sort(worst_first[: most - len(trace.times)])
            added = trace.times[halved] + gaps[halved] / 2
            values = np.insert(trace.values, halved + 1, self(added), 0)
            trace = Trace(np.insert(trace.times, halved + 1, added), values)
        return trace

    def _twins(self, points: Floats) -> Floats:
        """As (2, pairs, n): some points where the coefficient changes most, and some from all over."""
        glances = self._read(from_within(np.linspace(self._horizon[0], self._horizon[1], GLANCES)), points)
        changes = np.ptp(glances, axis=0).max(1)
        changing = np.argsort(-changes, kind="stable")[: PAIRS // 3]
        all_over = np.linspace(0, len(points) - 1, PAIRS - len(changing)).astype(int)
        chosen = points[np.r_[changing, all_over]]
        others = points[np.random.default_rng(0).integers(len(points), size=len(chosen))]
        return np.array([chosen, chosen + TWIN * (others - chosen)])

    def _read(self, times: Floats, x: Floats) -> Floats:
        """Of shape (times, points, components). Values that are not finite are left for the solver to refuse."""
        if self._part.is_function:
            rows = [self._part.unchecked(t, x) for t in times.tolist()]
            values = np.empty((len(times), len(x), rows[0][0].size))
            for row, found in zip(values, rows, strict=True):
                row[:] = found.reshape(len(found), -1)
        else:
            # A formula takes a time for each point, once it is asked for a value at each.
            formula = copy.copy(self._part)
            formula.symbols = {"every point"}
            each_time: Any = np.repeat(times, len(x))
            values = formula.unchecked(each_time, np.tile(x, (len(times), 1))).reshape(len(times), len(x), -1)
        return np.where(np.isfinite(values), values, 0)


def _thinned(points: Floats) -> Floats:
    return points[:: 1 + len(points) // GLANCED_POINTS]


class _UnreadableTime:
    def _refuse(self, *_arguments: Any) -> Any:
        raise TypeError("the time was read")

    __bool__ = __eq__ = __ne__ = __hash__ = __repr__ = __array__ = _refuse


def reads_time(part: Coefficient, horizon: Floats, points: Floats) -> bool:
    """Every function is given t, but most never look at it."""
    if "t" not in part.symbols or not part.is_function:
        return "t" in part.symbols
    x = _thinned(points)
    known = [part.unchecked(t, x) for t in horizon.tolist()]
    try:
        blind = part.unchecked(_UnreadableTime(), x)  # type: ignore[arg-type]
    except InputError:
        return True
    return not all(np.array_equal(blind, values, equal_nan=True) for values in known)
