"""Comparing densities at a condition: the particles' with the solver's, and the solver's with the true target."""

from typing import TypedDict

import numpy as np

from fem_memhorn.recursion.answer import EndDensities
from fem_memhorn.runtime.arrays import TINY, Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline

SPLITS = 5  # each histogram has 2⁵ bins of equal mass
STANDARD_ERRORS = 3.0  # that chance is allowed, in every test of the particles
REFERENCE_POINTS = 40_000  # of each end density; spread evenly, half of them give a distance to about two digits


class Arrival(TypedDict):
    """Total variations, each the largest over the histograms. The summary shows them under these keys."""

    terminal_error: float
    terminal_error_sampling_error: float
    solver_terminal_error_binned: float
    distance_from_solver: float
    distance_allowed: float


class Histogram:
    """Bins of equal mass, from halving the points at their median along each of `axes` in turn."""

    def __init__(self, points: Floats, axes: list[int]) -> None:
        self._cuts: list[tuple[int, Floats]] = []
        for depth, axis in enumerate(axes):
            bins = self._bins(points)
            medians = [np.median(points[bins == k, axis]) for k in range(2**depth)]
            self._cuts.append((axis, np.array(medians)))

    def shares(self, x: Floats, weights: Floats | None = None) -> Floats:
        return np.bincount(self._bins(x), weights, 2 ** len(self._cuts)) / len(x)

    def _bins(self, x: Floats) -> Ints:
        bins = np.zeros(len(x), np.int64)
        for axis, medians in self._cuts:
            check_deadline()
            bins = 2 * bins + (x[:, axis] > medians[bins])
        return bins


def histograms(points: Floats) -> list[Histogram]:
    """One that leads with each state, and comes back to it: a state that is halved only once may have any width."""
    states = points.shape[1]
    cycle = np.arange(SPLITS) % min(states, SPLITS - 1)
    return [Histogram(points, ((leading + cycle) % states).tolist()) for leading in range(states)]


def compare_ends(densities: EndDensities, ends: Floats, targets: Floats, rng: np.random.Generator) -> Arrival:
    """`ends` are the particles and `targets` points of the target, both in the target's states."""
    points, mix = _points_of_both(densities, len(targets) // 2, rng)
    views = histograms(points)
    wanted = np.array([view.shares(targets) for view in views])
    flown = np.array([view.shares(ends) for view in views])

    # Only the solver's miss is interpolated, so the width that interpolation adds cancels.
    miss = densities.end.nodes.interpolate(densities.reached - densities.end.values, points)
    claimed = np.maximum(wanted + [view.shares(points, miss / mix) for view in views], 0)
    claimed /= claimed.sum(1, keepdims=True)
    claimed_error = _variation(claimed, wanted).max()

    # The target's points are spread evenly, so they bring about half the variance of independent ones.
    effective_count = round(1 / (1 / len(ends) + 0.5 / len(targets)))
    chance = _distances_by_chance(claimed, effective_count, rng)
    largest_by_chance = chance.max(1).mean()
    grid_error = 0.012 + 0.02 * claimed_error  # what a sound grid leaves, with more for a large miss
    allowed_for_one = np.hypot(chance.mean(), grid_error) + STANDARD_ERRORS * chance.std()
    allowed = allowed_for_one + largest_by_chance - chance.mean()
    return Arrival(
        terminal_error=float(_variation(flown, wanted).max()),
        terminal_error_sampling_error=float(largest_by_chance),
        solver_terminal_error_binned=float(claimed_error),
        distance_from_solver=float(_variation(flown, claimed).max()),
        distance_allowed=float(allowed),
    )


def distance_from_target(densities: EndDensities) -> float:
    """The total variation between the true target and ρ(t1) as interpolated, which rounds every edge."""
    points, mix = _points_of_both(densities, REFERENCE_POINTS // 2, np.random.default_rng(0))
    reached = np.maximum(densities.end.nodes.interpolate(densities.reached, points), 0) / mix
    target = densities.end.density(points) / mix
    return float(_variation(reached / reached.sum(), target / target.sum()))


def _distances_by_chance(shares: Floats, count: int, rng: np.random.Generator, trials: int = 500) -> Floats:
    """As (trials, histograms), for samples of `count` points that truly have these shares."""
    samples = rng.multinomial(count, shares, (trials, len(shares))) / count
    return _variation(samples, shares)


def _points_of_both(densities: EndDensities, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Points of an even mix of ρ(t1) and the target, with that mix's density at each."""
    nodes = densities.end.nodes
    mix = (np.maximum(densities.reached, 0) + densities.end.values) / 2
    points = nodes.draw(lambda x: nodes.interpolate(mix, x), mix, count, rng)
    return points, np.maximum(nodes.interpolate(mix, points), TINY)


def _variation(first: Floats, second: Floats) -> Floats:
    distances: Floats = abs(first - second).sum(-1) / 2
    return distances
