"""A crowd's terms, under a path of Gaussians."""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry import normal_points
from fem_memhorn.model import Coefficient, CrowdTerms
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.survey import Field

OTHERS = 16
NUDGE = 0.01  # of log ρ


@dataclass
class Crowding:
    """At each time, and but for the last at each of some points."""

    costs: Floats  # δF/δρ
    drifts: Floats
    following: Floats  # the drift's Jacobian in the others' states. It acts on the mean, and not on the spread


def crowding(terms: CrowdTerms, times: Floats, means: Floats, factors: Floats, unit: Floats, fold: Field) -> Crowding:
    """At the points `unit` of each Gaussian, whose covariance has those factors."""
    n, others = means.shape[1], normal_points(OTHERS, means.shape[1])
    found = Crowding(np.zeros((len(times), len(unit))), np.zeros((len(times), *unit.shape)), np.zeros(factors.shape))
    heights = np.exp(-(unit**2).sum(1) / 2) / (2 * np.pi) ** (n / 2)
    for j, (t, mean, factor) in enumerate(zip(times, means, factors, strict=True)):
        check_deadline()
        x, y = (fold(mean + points @ factor.T) for points in (unit, others))
        pairs = np.hstack([x.repeat(len(y), 0), np.tile(y, (len(x), 1))])
        if terms.cost is not None:
            rho = heights / factor.diagonal().prod()
            low, high = (_read(terms.cost, t, np.c_[x, rho * np.exp(side * NUDGE)]) for side in (-1, 1))
            found.costs[j] += (low + high) / 2 + (high - low) / (2 * NUDGE)
        if terms.pair_cost is not None:
            both = _read(terms.pair_cost, t, pairs) + _read(terms.pair_cost, t, np.roll(pairs, n, 1))
            found.costs[j] += both.reshape(len(x), len(y)).mean(1)
        if terms.pair_drift is not None:
            drifts = _read(terms.pair_drift, t, pairs).reshape(len(x), len(y), n)
            found.drifts[j] = drifts.mean(1)
            found.following[j] = drifts.mean(0).T @ others @ np.linalg.inv(factor) / len(others)
    return found


def _read(part: Coefficient, t: float, x: Floats) -> Floats:
    """A guess may reach where a term means nothing."""
    values = np.nan_to_num(part.unchecked(t, x), nan=0, posinf=0, neginf=0)
    return np.broadcast_to(values, (len(x), *values.shape[1:]))
