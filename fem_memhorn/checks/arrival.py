"""Comparing densities at t1: the particles' with the solver's, and the solver's with the true target."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_memhorn.recursion.answer import EndDensities
from fem_memhorn.runtime.arrays import Floats, Ints

SPLITS = 5  # the terminal densities are compared on 2⁵ bins of equal mass
DISTANCE_POINTS = 20_000  # spread evenly over the cells, they give a distance to about two digits


def distance_from_target(densities: EndDensities) -> float:
    """The total variation between the true target and ρ(t1) as interpolated, which rounds every edge."""
    points, mix = _points_of_both(densities, DISTANCE_POINTS, np.random.default_rng(0))
    reached = np.maximum(densities.end.nodes.interpolate(densities.reached, points), 0) / mix
    target = densities.end.density(points) / mix
    return float(_variation(reached / reached.sum(), target / target.sum()))


def compare_ends(densities: EndDensities, ends: Floats, targets: Floats, rng: np.random.Generator) -> dict[str, float]:
    """`ends` are the particles and `targets` points of the target, both in the target's states."""
    points, mix = _points_of_both(densities, len(targets) // 2, rng)
    bins = _equal_mass_bins(points)
    wanted = bins(targets, None)
    # Only the solver's miss is interpolated, so the width that interpolation adds cancels.
    miss = densities.end.nodes.interpolate(densities.reached - densities.end.values, points)
    claimed = np.maximum(wanted + bins(points, miss / mix), 0)
    claimed /= claimed.sum()
    flown = bins(ends, None)
    effective = round(1 / (1 / len(ends) + 0.5 / len(targets)))
    chance = _variation(rng.multinomial(effective, claimed, 500) / effective, claimed)
    claimed_error = _variation(claimed, wanted)
    allowed = np.hypot(chance.mean(), 0.012 + 0.02 * claimed_error) + 3 * chance.std()
    return {
        "terminal_error": float(_variation(flown, wanted)),
        "terminal_error_sampling_error": float(chance.mean()),
        "solver_terminal_error_binned": float(claimed_error),
        "distance_from_solver": float(_variation(flown, claimed)),
        "distance_allowed": float(allowed),
    }


def _points_of_both(densities: EndDensities, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Points of an even mix of ρ(t1) and the target, with that mix's density at each."""
    nodes, mix = densities.end.nodes, (np.maximum(densities.reached, 0) + densities.end.values) / 2
    points = nodes.draw(lambda x: nodes.interpolate(mix, x), mix, count, rng)
    return points, np.maximum(nodes.interpolate(mix, points), 1e-300)


def _variation(a: Floats, b: Floats) -> Any:
    return abs(a - b).sum(-1) / 2


def _equal_mass_bins(points: Floats) -> Callable[[Floats, Floats | None], Floats]:
    """A histogram whose bins come from halving the points at their median, along each axis in turn."""
    cuts: list[Floats] = []

    def labels(x: Floats) -> Ints:
        label = np.zeros(len(x), np.int64)
        for depth, cut in enumerate(cuts):
            label = 2 * label + (x[:, depth % x.shape[1]] > cut[label])
        return label

    for depth in range(SPLITS):
        label, column = labels(points), points[:, depth % points.shape[1]]
        cuts.append(np.array([np.median(column[label == part]) for part in range(2**depth)]))
    return lambda x, weights: np.bincount(labels(x), weights, 2**SPLITS) / len(x)
