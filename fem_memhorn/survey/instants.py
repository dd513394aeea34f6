"""Finding the breaks and the brief pulses of the coefficients in time."""

from dataclasses import dataclass, field

import numpy as np

from fem_memhorn.geometry import dual_lengths
from fem_memhorn.geometry.times import hair_length, round_off
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.survey.traces import BEND, Probe, Trace, reads_time, shared

STEP = 2 * BEND  # of the coefficient's size; the samples close in on no lower one
KINK = 1.0  # sizes over the horizon: a lesser change of slope misplaces about 1e-4 of the integral on usual steps
SUDDEN = 8.0  # times the curvature beside it, for a bend to be a kink
STEPS_A_BEND = 4.0  # steps per unit of √curvature, which gives a Gaussian pulse about twenty
BRIEF = 100.0  # steps over the horizon; a feature that asks for fewer is met by any grid's own
SHORTEST_PIECE = 1e4  # hairs, so that its steps can be told from one
MOST_BREAKS = 256  # the largest are kept; more are a staircase that steps sample well enough

type Break = tuple[float, float]  # how marked it is, and its time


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
    horizon, pulses = np.array(problem.horizon), []
    steps: list[Break] = []
    kinks: list[Break] = []
    for term in problem.terms:
        arguments = term.arguments(points)
        if term.time is None and reads_time(term.coefficient, horizon, arguments):
            probe = Probe(term.coefficient, horizon, arguments)
            trace = probe.trace()
            turns, found = trace.turns(), _steps(probe, trace, horizon)
            turns[_beside_hairs(trace.times, horizon)] = 0
            bends, turns = _kinks(trace.times, turns)
            steps, kinks = steps + found, kinks + bends
            pulses.append(_pulses(trace.times, turns))
    found_times = [t for group in (steps, kinks) for _, t in sorted(group, reverse=True)]
    # A coefficient that steps at a waypoint has its later value only from a few floats on.
    stops = [waypoint.time for waypoint in problem.waypoints]
    stops = [next((t for t in found_times if 0 < t - stop < hair_length(horizon) / 2), stop) for stop in stops]
    breaks = _apart(stops + found_times, horizon)
    return Instants(breaks, *map(np.concatenate, zip(*pulses, strict=True)))


def _steps(probe: Probe, trace: Trace, horizon: Floats) -> list[Break]:
    """The height and the time of each: the first at which, whatever the round-off, the later value holds."""
    times, sizes = trace.times, trace.sizes()
    heights = shared(np.diff(trace.values, axis=0), sizes[1:])
    found = np.flatnonzero((heights > STEP) & (np.diff(times) <= hair_length(horizon)))
    early, late, last = times[found], times[found + 1], trace.values[found + 1]
    while (late - early > round_off(horizon) / 2).any():
        middle = (early + late) / 2
        is_past = shared(probe(middle) - last, sizes[found + 1]) < heights[found] / 4
        early, late = np.where(is_past, early, middle), np.where(is_past, middle, late)
    # Steps within a hair of each other, like the two of sign(t), are one, and the later value holds after the last.
    late = late[np.searchsorted(late, late + hair_length(horizon) / 2, "right") - 1]
    return list(zip(heights[found].tolist(), (late + round_off(horizon)).tolist(), strict=True))


def _beside_hairs(times: Floats, horizon: Floats) -> Flags:
    """The samples that closed in on a step, whose slopes are the step's or round-off."""
    gaps = np.pad(np.diff(times), 1, "edge")
    return np.minimum(gaps[:-1], gaps[1:]) < SHORTEST_PIECE * hair_length(horizon) / 100


def _kinks(times: Floats, turns: Floats) -> tuple[list[Break], Floats]:
    """The sharpness and the time of each, and the turns that are left. A kink turns the two samples around it."""
    lengths, both = dual_lengths(times), turns[:-1] + turns[1:]
    curvatures = np.pad(turns / lengths, 1)
    is_sudden = both / (lengths[:-1] + lengths[1:]) > SUDDEN * np.maximum(curvatures[:-3], curvatures[3:])
    is_sudden &= both > np.pad(both, 1)[:-2]
    is_sudden &= both >= np.pad(both, 1)[2:]
    found, rest = np.flatnonzero(is_sudden), turns.copy()
    rest[found] = rest[found + 1] = 0
    found = found[both[found] * np.ptp(times) > KINK]
    places = times[found] + np.diff(times)[found] * turns[found + 1] / both[found]
    return list(zip(both[found].tolist(), places.tolist(), strict=True)), rest


def _pulses(times: Floats, turns: Floats) -> tuple[Floats, Floats]:
    """The times where the coefficient bends fast, and the rate of steps that evens out a second-order error there."""
    rates = STEPS_A_BEND * np.sqrt(turns / dual_lengths(times))
    is_brief = rates * np.ptp(times) > BRIEF
    return times[is_brief], rates[is_brief]


def _apart(times: list[float], horizon: Floats) -> Floats:
    """In order, without those that are too near an end or one that came earlier in the list."""
    kept, least = horizon, min(SHORTEST_PIECE * hair_length(horizon), 1e-4 * np.ptp(horizon))
    for t in times:
        if abs(kept - t).min() > least and len(kept) < MOST_BREAKS + 2:
            kept = np.append(kept, t)
    return np.sort(kept[2:])
