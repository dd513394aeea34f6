"""A crowd's terms, under a path of Gaussians."""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry import normal_points
from fem_memhorn.model import Coefficient, CrowdTerms
from fem_memhorn.routes.search.flow import DERIVATIVE_STEP, finite_or_zero
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.survey import Field

OTHERS = 16  # points that stand for the rest of the crowd


@dataclass
class Crowding:
    """At each time, and but for the last at each of some points."""

    costs: Floats  # δF/δρ
    drifts: Floats
    following: Floats  # the drift's Jacobian in the others' states. It acts on the mean, and not on the spread


def crowding(terms: CrowdTerms, times: Floats, means: Floats, factors: Floats, unit: Floats, fold: Field) -> Crowding:
    """At the points `unit` of each Gaussian, whose covariance has those factors."""
    n = means.shape[1]
    others = normal_points(max(OTHERS, 4 * n), n)  # two opposite pairs for each state, at least
    unit_density = np.exp(-(unit**2).sum(1) / 2) / (2 * np.pi) ** (n / 2)
    found = Crowding(np.zeros((len(times), len(unit))), np.zeros((len(times), *unit.shape)), np.zeros(factors.shape))
    for j, (t, mean, factor) in enumerate(zip(times, means, factors, strict=True)):
        check_deadline()
        x = fold(mean + unit @ factor.T)
        y = fold(mean + others @ factor.T)
        pairs = np.hstack([x.repeat(len(y), 0), np.tile(y, (len(x), 1))])
        if terms.cost is not None:
            found.costs[j] += _marginal_cost(terms.cost, t, x, unit_density / factor.diagonal().prod())
        if terms.pair_cost is not None:
            both_ways = _read(terms.pair_cost, t, pairs) + _read(terms.pair_cost, t, np.roll(pairs, n, 1))
            found.costs[j] += both_ways.reshape(len(x), len(y)).mean(1)
        if terms.pair_drift is not None:
            drifts = _read(terms.pair_drift, t, pairs).reshape(len(x), len(y), n)
            found.drifts[j] = drifts.mean(1)
            found.following[j] = drifts.mean(0).T @ others @ np.linalg.inv(factor) / len(others)
    return found


def _marginal_cost(cost: Coefficient, t: float, x: Floats, rho: Floats) -> Floats:
    """The derivative of ρ c(x, ρ) in ρ, by a difference in log ρ."""
    below = _read(cost, t, np.c_[x, rho * np.exp(-DERIVATIVE_STEP)])
    above = _read(cost, t, np.c_[x, rho * np.exp(DERIVATIVE_STEP)])
    return (below + above) / 2 + (above - below) / (2 * DERIVATIVE_STEP)


def _read(part: Coefficient, t: float, x: Floats) -> Floats:
    """A guess may reach where a term means nothing."""
    values = finite_or_zero(part.unchecked(t, x))
    return np.broadcast_to(values, (len(x), *values.shape[1:]))
