"""Putting time steps on the breaks and pulses."""

import math
from collections.abc import Callable

import numpy as np

from fem_memhorn.geometry import cut_steps, middles, slowly_growing, step_count
from fem_memhorn.geometry.times import break_gap, with_steps
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import TINY, Floats
from fem_memhorn.survey.channels import largest_ratio
from fem_memhorn.survey.instants import Instants
from fem_memhorn.survey.jumps import Jumps
from fem_memhorn.survey.quadrature import Quadrature

PIECE_STEPS = 5  # at least: enough for a cubic in time, and 1.6 times as many is a whole number
MANY_STEPS = 120  # pieces that would take more than this in all get fewer each
FEWEST_PIECE_STEPS = 2
GROWTH = 0.5  # of a step, per unit of time away from a brief feature: S answers a strong one on every time scale
# Of the horizon: about the time in which a jump spreads over the finest cell.
JUMP_WAIT = 1e-7  # with one state
EDGE_WAIT = 3e-4  # likewise for the edge of a density, which is blurred over a few cells
LAST_GAPS = 30  # times a break's gap: the shortest last step, so that it can be halved many times
JUMP_STEPS = 1.2  # for each factor of e in the time that is left
WAYPOINT_STEP = 0.05  # at most, of the time to the nearest other condition
SPREADING = 0.2  # likewise, of the time in which noise doubles the variance of its density
SETTLING = 0.1  # of that step, where a cost is paid: far out it is steep, and S falls fast


def with_instants(times: Floats, instants: Instants) -> Floats:
    """Steps no longer than those of `times`, with a gap before each break, and shorter in and near what is brief."""
    if not instants:
        return times
    ends: Floats = np.r_[times[0], instants.breaks, times[-1]]
    least = int(np.clip(MANY_STEPS // (len(ends) - 1), FEWEST_PIECE_STEPS, PIECE_STEPS))
    places, taken = _steps_taken(times, instants, ends, least)
    taken_at_ends = np.interp(ends, places, taken)
    parts = []
    for k in range(len(ends) - 1):
        first, last = taken_at_ends[k : k + 2]
        count = max(round(last - first), least)
        part = np.interp(np.linspace(first, last, count + 1), taken, places)
        part[[0, -1]] = ends[k : k + 2]
        parts.append(part)
    for part in parts[:-1]:
        part[-1] -= break_gap(times)
    return np.concatenate(parts)


def planned_times(graded: Callable[[int], Floats], instants: Instants, usual: int, fewest: int, most: int) -> Floats:
    """`graded(usual)` with what the instants add, and then all steps scaled alike to a number within the bounds."""
    if not instants:
        return _distinct(graded(min(max(usual, fewest), most)))
    times = with_instants(_distinct(graded(min(usual, most))), instants)
    return with_steps(times, min(max(step_count(times), fewest), most))


def with_more_steps(times: Floats, steps: int, instants: Instants) -> Floats:
    """At least that many. Steps around a pulse differ so much that only halving each changes all their errors alike."""
    return cut_steps(times, math.ceil(steps / step_count(times))) if instants else with_steps(times, steps)


def steps_toward_a_jump(shares: Floats, states: int) -> Floats:
    """The steps to add up to each share of the horizon, if the terminal cost jumps.

    S then changes on every time scale down to a cell's. All must be resolved from the first grid on, or the error
    in time would grow as the cells shrink.
    """
    waits = 1 + _jump_wait(states) - shares
    return JUMP_STEPS * np.log(waits[0] / waits)


def _jump_wait(states: int) -> float:
    """Each further state leaves about a third as many cells along an axis, and the time goes as their size squared."""
    return JUMP_WAIT * 10.0 ** (states - 1)


def _distinct(times: Floats) -> Floats:
    """Far from zero, the floats are too far apart for the shortest steps toward the end."""
    return np.append(times[times < times[-1] - LAST_GAPS * break_gap(times)], times[-1])


def _steps_taken(times: Floats, instants: Instants, ends: Floats, least: int) -> tuple[Floats, Floats]:
    """Close times, and the number of steps up to each."""
    piece_steps = np.diff(ends) / least
    sources = np.r_[ends[:-1], ends[1:], instants.knots]
    wanted = np.r_[piece_steps, piece_steps, 1 / instants.rates]
    features = np.r_[ends, instants.knots[:: 1 + len(instants.knots) // 200]]
    approach = _growing_distances(times)
    near = features[:, None] + np.r_[-approach, approach]
    places = np.unique(np.r_[times, sources, near.ravel()].clip(times[0], times[-1]))

    # Steps grow away from each source, and are never longer than their piece allows, or than they were.
    sizes = np.full(len(places), np.inf)
    np.minimum.at(sizes, places.searchsorted(sources), wanted)
    sizes = middles(slowly_growing(sizes, GROWTH * (places - places[0])))
    sizes = np.minimum(sizes, piece_steps[ends.searchsorted(places[:-1], "right") - 1])
    sizes = np.minimum(sizes, np.diff(times)[times.searchsorted(places[:-1], "right") - 1])
    return places, np.r_[0, np.cumsum(np.diff(places) / sizes)]


def _growing_distances(times: Floats) -> Floats:
    """From a feature, at which steps are sized: from the shortest step to the horizon, as fast as steps may grow."""
    shortest = LAST_GAPS * break_gap(times)
    count = math.ceil(math.log(np.ptp(times) / shortest, 1 + GROWTH))
    return shortest * (1 + GROWTH) ** np.arange(count)


def toward_waypoints(
    instants: Instants, problem: Problem, targets: list[Quadrature | None], jumps: Jumps, points: Floats
) -> Instants:
    """With short steps at each waypoint, where the control gathers the mass as it does at t1. Σ is read at `points`."""
    times = np.array([problem.horizon[0], *problem.condition_times])
    gaps = np.diff(times)
    steps = WAYPOINT_STEP * np.minimum(gaps[:-1], gaps[1:])
    for k, waypoint in enumerate(problem.waypoints):
        target = targets[k]
        if waypoint.cost is not None:
            steps[k] *= SETTLING
        if jumps.in_cost_of(waypoint):
            steps[k] = min(steps[k], np.ptp(times) * _jump_wait(len(problem.states)))
        elif target is not None and target.has_jumps:
            steps[k] = min(steps[k], np.ptp(times) * EDGE_WAIT)
        if target is not None:
            states = sorted(waypoint.observed)
            noise = problem.diffusion(waypoint.time, points).mean(0)[np.ix_(states, states)]
            covariances = [covariance for _, _, covariance in target.components] or [target.covariance]
            spreading_rate = max(largest_ratio(noise, covariance) for covariance in covariances)
            steps[k] = min(steps[k], SPREADING / (spreading_rate + TINY))
    steps = np.maximum(steps, LAST_GAPS**2 * break_gap(times))
    return Instants(instants.breaks, np.r_[instants.knots, times[1:-1]], np.r_[instants.rates, 1 / steps])
