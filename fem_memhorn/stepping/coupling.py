"""How a crowd's forward history feeds its backward sweep."""

import functools
from collections.abc import Callable

import numpy as np

from fem_memhorn.geometry import at_times, dual_lengths, from_within, pieces
from fem_memhorn.geometry.pairs import PairSums
from fem_memhorn.model import CrowdTerms, Problem
from fem_memhorn.recursion.answer import NodalValues
from fem_memhorn.recursion.crowd import RESPONSE_TIME, NodalCrowd, Response, Totals
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Quadrature

FLOOR = 1e-3  # of the peak density. The field is level below it, where a grid's ripples would make it rough
NUDGE = 0.01  # of log ρ, for derivatives
PAIR_TOLERANCE = 1e-5


def nodal_crowd(problem: Problem, initial: Quadrature, times: Floats, nodes: int, lam: float) -> NodalCrowd:
    """A drift counts as λ if it moves the mass by the start's width."""
    assert problem.crowd is not None
    units = np.r_[1.0, [] if problem.crowd.pair_drift is None else lam / np.sqrt(initial.covariance.diagonal())]
    return NodalCrowd(times, pieces(times), nodes, RESPONSE_TIME * np.ptp(problem.horizon) * units)


def field_reader(crowd: NodalCrowd, field: Floats, times: Floats, stages: Floats) -> Callable[[int], Floats]:
    """At each stage, the cost and any drift as (components, nodes). They are linear between the times."""
    rows = crowd.rows(field)
    return lambda stage: at_times(times, rows, stages[[stage]])[0] / crowd.units[:, None]


def response(
    problem: Problem, crowd: NodalCrowd, field: Floats, times: Floats, lam: float, read: Callable[[int], NodalValues]
) -> Response:
    """From the path that the field led to, one time after another."""
    assert problem.crowd is not None
    given, totals, durations = crowd.rows(field), np.zeros(len(Totals._fields)), dual_lengths(times)
    wanted, weights, damping = np.empty(given.shape), np.empty((len(times), crowd.nodes)), np.empty(len(times))
    for k, t in enumerate(from_within(times)):
        at, used = read(k), given[k] / crowd.units[:, None]
        masses = at.rho * at.volumes
        cost, own, stiffness = _local(problem.crowd, t, at)
        pair_cost, pairs, error = _of_pairs(problem.crowd, t, at)
        pairs[0] += own
        pairs[0] -= pairs[0] @ masses  # a constant changes nothing, and would only add errors in time
        # A drift that is not yet the true one changes the cost in the first order.
        cost += pair_cost - masses @ used[0] - np.vdot((pairs - used)[1:], masses * at.slope.T[: len(used) - 1])
        wanted[k], weights[k] = pairs * crowd.units[:, None], np.maximum(masses, 0) * durations[k] / np.ptp(times)
        damping[k] = 1 / (1 + crowd.units[0] * (np.maximum(stiffness, 0) @ np.maximum(masses, 0)) / lam)
        totals += durations[k] * np.array([cost, np.sqrt(pairs[0] ** 2 @ np.maximum(masses, 0)), error])
    return Response(wanted, weights, damping, Totals(*totals))


def _local(terms: CrowdTerms, t: float, at: NodalValues) -> tuple[float, Floats, Floats]:
    """F = ∫ ρ c(ρ), its derivative in ρ, and that one's in log ρ."""
    floor = FLOOR * at.rho.max()
    level = np.maximum(at.rho, 0) + floor
    low, middle, high = (terms.local_cost(t, at.x, level * np.exp(k * NUDGE)) for k in (-1, 0, 1))
    first, second = (high - low) / (2 * NUDGE), (high - 2 * middle + low) / NUDGE**2
    cost = terms.local_cost(t, at.x, np.hypot(at.rho, FLOOR * floor)) @ (at.rho * at.volumes)
    return float(cost), middle + first, first + second


def _of_pairs(terms: CrowdTerms, t: float, at: NodalValues) -> tuple[float, Floats, float]:
    """The mean pair cost, the field of both pair terms, and their error as a rate of cost."""
    masses, drifts = at.rho * at.volumes, 0 if terms.pair_drift is None else at.x.shape[1]
    cost, field, error = 0.0, np.zeros((1 + drifts, len(masses))), 0.0
    if terms.pair_cost is not None:
        sums = PairSums(functools.partial(terms.pair_cost, t), at.x, masses, PAIR_TOLERANCE)
        own = sums.over_second(masses)
        cost, field[0], error = float(masses @ own), own + sums.over_first(masses), sums.error(own)
    for k in range(drifts):
        assert terms.pair_drift is not None
        sums = PairSums(terms.pair_drift.entry(k, t), at.x, masses, PAIR_TOLERANCE)
        field[1 + k] = sums.over_second(masses)
        field[0] -= sums.over_first(masses * at.slope[:, k])  # what an agent's place does to the others' drift
        error += sums.error(field[1 + k]) * abs(masses * at.slope[:, k]).sum()
    return cost, field, error
