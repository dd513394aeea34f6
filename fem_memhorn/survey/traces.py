"""A coefficient's values over time at a few fixed points, sampled more closely where they bend."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import from_within
from fem_memhorn.geometry.times import hair_length
from fem_memhorn.model import Coefficient
from fem_memhorn.runtime.arrays import Floats

# Even samples over the horizon; a briefer pulse can fall between two. A function is called once for each.
FUNCTION_SAMPLES, FORMULA_SAMPLES, STATELESS_SAMPLES = 1024, 8192, 32768
ADDED_SAMPLES = 16384  # enough to close in on some two hundred breaks
GLANCES, GLANCED_POINTS = 12, 1024  # a look at many points, for those where the coefficient changes
PAIRS = 6  # of points that are then followed
TWIN = 0.05  # of the way to another point: a moving edge or bump reaches the twin at another time
BEND = 1e-3  # of the coefficient's size: a sample this far off its neighbours' chord gets closer ones
SPANS = 40  # of the horizon; a change is judged against the largest in its own span and the two beside it
SLIGHT = 1e-3  # of the mean value, as the least size: below BEND times this, single precision is all steps


@dataclass
class Trace:
    """`values` is (times, 2, pairs, components): each point has a twin, and a feature of time shows at both."""

    times: Floats
    values: Floats

    def sizes(self) -> Floats:
        """What a change counts against, by time and component. A tall pulse must not hide a low step elsewhere."""
        times, values = self.times, self.values.reshape(len(self.times), -1, self.values.shape[-1])
        even = values[times.searchsorted(np.linspace(times[0], times[-1], 257)[:-1])]
        usual = np.median(even, axis=0)
        spans = np.minimum((times - times[0]) / np.ptp(times) * SPANS, SPANS - 1).astype(int)
        firsts = spans.searchsorted(np.arange(SPANS))
        highs, lows = np.maximum.reduceat(values, firsts), np.minimum.reduceat(values, firsts)
        peaks = np.pad(np.maximum(highs - usual, usual - lows).max(1), ((1, 1), (0, 0)))
        least = peaks.mean(0) + SLIGHT * abs(even).mean(0).max(0) + 1e-300
        sizes: Floats = np.maximum(np.max([peaks[:-2], peaks[1:-1], peaks[2:]], axis=0), least)[spans]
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
        self._part, self._horizon, self._is_function = part, horizon, part.is_function
        self._samples = FUNCTION_SAMPLES if self._is_function else FORMULA_SAMPLES
        if not part.symbols - {"t"}:
            self._samples, self._points = STATELESS_SAMPLES, points[None, :1]
            return
        points = points[:: 1 + len(points) // GLANCED_POINTS]
        glances = self._read(from_within(np.linspace(horizon[0], horizon[1], GLANCES)), points)
        changing = np.argsort(-np.ptp(glances, axis=0).max(1), kind="stable")[: PAIRS // 3]
        chosen = np.r_[changing, np.linspace(0, len(points) - 1, PAIRS - len(changing)).astype(int)]
        others = points[np.random.default_rng(0).integers(len(points), size=len(chosen))]
        self._points = np.array([points[chosen], points[chosen] + TWIN * (others - points[chosen])])

    def __call__(self, times: Floats) -> Floats:
        values = self._read(times, self._points.reshape(-1, self._points.shape[2]))
        return values.reshape(len(times), *self._points.shape[:2], -1)

    def trace(self) -> Trace:
        """Intervals are halved until the samples lie on their neighbours' chords, or are a hair apart."""
        times = from_within(np.linspace(self._horizon[0], self._horizon[1], self._samples + 1))
        trace, hair = Trace(times, self(times)), hair_length(self._horizon)
        while (room := self._samples + ADDED_SAMPLES - len(trace.times)) > 0:
            gaps, turns = np.diff(trace.times), trace.turns()
            bends = np.pad(turns[1:-1] / (1 / gaps[:-1] + 1 / gaps[1:]), 1)
            bends = np.maximum(bends[:-1], bends[1:]) * (gaps > hair / 2)
            halved = np.flatnonzero(bends > BEND)
            if not len(halved):
                break
            halved = np.sort(halved[np.argsort(-bends[halved], kind="stable")[:room]])
            added = trace.times[halved] + gaps[halved] / 2
            values = np.insert(trace.values, halved + 1, self(added), 0)
            trace = Trace(np.insert(trace.times, halved + 1, added), values)
        return trace

    def _read(self, times: Floats, x: Floats) -> Floats:
        """Of shape (times, points, components). Values that are not finite are left for the solver to refuse."""
        if self._is_function:
            rows = [self._part.unchecked(t, x) for t in times.tolist()]
            values = np.empty((len(times), len(x), rows[0][0].size))
            for row, found in zip(values, rows, strict=True):
                row[:] = found.reshape(len(found), -1)
        else:
            # A formula takes a time for each point, once it is asked for a value at each.
            formula, each = copy.copy(self._part), np.repeat(times, len(x))
            formula.symbols = {"every point"}
            values = formula.unchecked(each, np.tile(x, (len(times), 1))).reshape(len(times), len(x), -1)  # type: ignore[arg-type]
        return np.where(np.isfinite(values), values, 0)


class _UnreadableTime:
    def _refuse(self, *_arguments: Any) -> Any:
        raise TypeError("the time was read")

    __bool__ = __eq__ = __ne__ = __hash__ = __repr__ = __array__ = _refuse


def reads_time(part: Coefficient, horizon: Floats, points: Floats) -> bool:
    """Every function is given t, but most never look at it."""
    if "t" not in part.symbols or not part.is_function:
        return "t" in part.symbols
    x = points[:: 1 + len(points) // GLANCED_POINTS]
    known = [part.unchecked(t, x) for t in horizon.tolist()]
    try:
        blind = part.unchecked(_UnreadableTime(), x)  # type: ignore[arg-type]
    except InputError:
        return True
    return not all(np.array_equal(blind, values, equal_nan=True) for values in known)
