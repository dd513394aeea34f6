"""Finding the breaks and the brief pulses of the coefficients in time."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fem_memhorn.geometry import dual_lengths
from fem_memhorn.geometry.times import break_gap, round_off
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.survey.traces import BEND, MOST_BREAKS, Probe, Trace, reads_time, shared

KINK = 1.0  # sizes over the horizon: a lesser change of slope misplaces about 1e-4 of the integral on usual steps
SUDDEN = 8.0  # times the curvature beside it, for a bend to be a kink
STEPS_A_BEND = 4.0  # steps per unit of √curvature, which gives a Gaussian pulse about twenty
BRIEF = 100.0  # steps over the horizon; a feature that asks for fewer is met by any grid's own
SHORTEST_PIECE = 1e4  # times a break's gap, so that its steps can be told from one


class _Break(NamedTuple):
    strength: float  # a step's height, or a kink's change of slope
    time: float


@dataclass(frozen=True)
class Instants:
    """What time steps must respect. `rates` is the steps per unit time that smooth pulses need, at `knots`."""

    breaks: Floats = field(default_factory=lambda: np.zeros(0))  # steps and kinks; the later value holds at each
    knots: Floats = field(default_factory=lambda: np.zeros(0))
    rates: Floats = field(default_factory=lambda: np.zeros(0))

    def __bool__(self) -> bool:
        return bool(len(self.breaks) or len(self.knots))


def find_instants(problem: Problem, points: Floats) -> Instants:
    """As seen from those points, of shape (N, n). A jump or a bump that only moves past them does not count.

    Every waypoint is a break too.
    """
    horizon = np.array(problem.horizon)
    steps: list[_Break] = []
    kinks: list[_Break] = []
    pulses = []
    for term in problem.terms:
        arguments = term.arguments(points)
        if term.time is not None or not reads_time(term.coefficient, horizon, arguments):
            continue
        probe = Probe(term.coefficient, horizon, arguments)
        trace = probe.trace()
        steps += _steps(probe, trace, horizon)
        turns = np.where(_beside_steps(trace.times, horizon), 0, trace.turns())
        own_kinks, smooth_turns = _kinks(trace.times, turns)
        kinks += own_kinks
        pulses.append(_pulses(trace.times, smooth_turns))
    by_importance = [found.time for group in (steps, kinks) for found in sorted(group, reverse=True)]
    stops = [_break_at(waypoint.time, by_importance, horizon) for waypoint in problem.waypoints]
    return Instants(_apart(stops + by_importance, horizon), *map(np.concatenate, zip(*pulses, strict=True)))


def _break_at(stop: float, found: list[float], horizon: Floats) -> float:
    """A coefficient that steps at a waypoint has its later value only from a few floats on."""
    return next((t for t in found if 0 < t - stop < break_gap(horizon) / 2), stop)


def _steps(probe: Probe, trace: Trace, horizon: Floats) -> list[_Break]:
    """The time of each is the first at which, whatever the round-off, the later value holds."""
    times = trace.times
    sizes = trace.sizes()
    heights = shared(np.diff(trace.values, axis=0), sizes[1:])
    off_chord = heights / 2  # the samples close in on no step that bends them less than BEND
    found = np.flatnonzero((off_chord > BEND) & (np.diff(times) <= break_gap(horizon)))

    # Bisection, on all the steps at once.
    early = times[found]
    late = times[found + 1]
    later_values = trace.values[found + 1]
    while (late - early > round_off(horizon) / 2).any():
        middle = (early + late) / 2
        is_past = shared(probe(middle) - later_values, sizes[found + 1]) < heights[found] / 4
        early = np.where(is_past, early, middle)
        late = np.where(is_past, middle, late)

    # Steps that all but coincide, like the two of sign(t), are one, and the later value holds after the last.
    late = late[np.searchsorted(late, late + break_gap(horizon) / 2, "right") - 1]
    return list(map(_Break, heights[found].tolist(), (late + round_off(horizon)).tolist()))


def _beside_steps(times: Floats, horizon: Floats) -> Flags:
    """The samples that closed in on a step, whose slopes are the step's or round-off."""
    gaps = np.pad(np.diff(times), 1, "edge")
    return np.minimum(gaps[:-1], gaps[1:]) < SHORTEST_PIECE * break_gap(horizon) / 100


def _kinks(times: Floats, turns: Floats) -> tuple[list[_Break], Floats]:
    """And the turns that are left. A kink turns the two samples around it, and lies nearer the one that turns more."""
    lengths = dual_lengths(times)
    gap_turns = turns[:-1] + turns[1:]
    gap_curvatures = gap_turns / (lengths[:-1] + lengths[1:])
    curvatures = np.pad(turns / lengths, 1)
    is_sudden = gap_curvatures > SUDDEN * np.maximum(curvatures[:-3], curvatures[3:])
    neighbours = np.pad(gap_turns, 1)
    is_peak = (gap_turns > neighbours[:-2]) & (gap_turns >= neighbours[2:])
    gaps = np.flatnonzero(is_sudden & is_peak)

    rest = turns.copy()
    rest[gaps] = rest[gaps + 1] = 0
    gaps = gaps[gap_turns[gaps] * np.ptp(times) > KINK]
    places = times[gaps] + np.diff(times)[gaps] * turns[gaps + 1] / gap_turns[gaps]
    return list(map(_Break, gap_turns[gaps].tolist(), places.tolist())), rest


def _pulses(times: Floats, turns: Floats) -> tuple[Floats, Floats]:
    """The times where the coefficient bends fast, and the rate of steps that evens out a second-order error there."""
    rates = STEPS_A_BEND * np.sqrt(turns / dual_lengths(times))
    is_brief = rates * np.ptp(times) > BRIEF
    return times[is_brief], rates[is_brief]


def _apart(times: list[float], horizon: Floats) -> Floats:
    """In order, without those that are too near an end or one that came earlier in the list."""
    # Far from zero the floats are so sparse that the first bound alone would swallow real pieces.
    shortest = min(SHORTEST_PIECE * break_gap(horizon), 1e-4 * np.ptp(horizon))
    kept: list[float] = []
    for t in times:
        if len(kept) < MOST_BREAKS and abs(np.append(horizon, kept) - t).min() > shortest:
            kept.append(t)
    return np.sort(kept)
