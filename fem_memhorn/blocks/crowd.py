"""A crowd's field, as a block of the dual.

At each time and node the field is a state cost δF/δρ, and with a pair drift also a drift. The backward sweep takes it
as given, and the forward sweep's density then says what it should have been. It is scaled to the units of S, so that
one acceleration serves it and the other multipliers.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_memhorn.geometry import at_times, dual_lengths, from_within, pieces
from fem_memhorn.geometry.pairs import PairSums
from fem_memhorn.model import CrowdTerms, Problem
from fem_memhorn.recursion.answer import NodalValues
from fem_memhorn.recursion.block import Block, Demand, Forcing, PathReader, Swept, Transfer
from fem_memhorn.recursion.figures import Figures
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Cells, Cut, Quadrature

RESPONSE_TIME = 1 / 6  # of the horizon: about how long a cost acts on the density, with both its ends held
LEAST_STIFFNESS = 0.1  # in units of λ over that time; it stands in for that of pair terms
VARIATION = 0.4  # the total variation that a change of log ρ by one standard deviation makes
FLOOR = 1e-3  # of the peak density. The field is level below it, where a grid's ripples would make it rough
NUDGE = 0.01  # of log ρ, for derivatives
PAIR_TOLERANCE = 1e-5  # of the pair terms' usual size; far below any tolerance on the cost


class Totals(NamedTuple):
    """Over the horizon."""

    cost: float  # what the crowd's true terms add to the cost, less what the given field has added
    spread: float  # the standard deviation of δF/δρ
    approximation: float  # the error of the sums over pairs


class Measured(NamedTuple):
    """What the sweeps make of a field. Checkpoints hold its parts end to end."""

    wanted: Floats  # the field that the density asks for, as (times, components, nodes)
    weights: Floats  # as (times, nodes): the masses, times each time's share of the horizon
    damping: Floats  # at each time, of a step in the cost, if the density would answer it strongly
    totals: Totals


class _Mean(NamedTuple):
    """Of some of the terms, at one time."""

    cost: float
    field: Floats


def field_units(problem: Problem, initial: Quadrature, lam: float) -> Floats:
    """For each component, the rise of S that a unit of it is counted as.

    A drift counts as λ if it moves the mass by the start's width.
    """
    assert problem.crowd is not None
    rates = np.ones(1)
    if problem.crowd.pair_drift is not None:
        rates = np.append(rates, lam / np.sqrt(initial.covariance.diagonal()))
    return RESPONSE_TIME * np.ptp(problem.horizon) * rates


class CrowdBlock(Block):
    """Its response is the field that the density asks for."""

    demand = Demand.NOTHING
    is_field = True

    def __init__(
        self,
        terms: CrowdTerms,
        units: Floats,
        times: Floats,
        nodes: int,
        lam: float,
        cells_at: Callable[[float], Cells] | None = None,
    ) -> None:
        """`cells_at` is given if the crowd's `cost` jumps, since values at the nodes would misplace the jump."""
        self._cells_at = cells_at
        self._cuts: dict[float, Cut] = {}
        self._terms = terms
        self._units = units[:, None]
        self._times = times
        self._nodes = nodes
        self._lam = lam
        self.size = len(times) * len(units) * nodes
        self._measured_sizes = [self.size, len(times) * nodes, len(times), len(Totals._fields)]
        self.measured_size = sum(self._measured_sizes)

    def force(self, multiplier: Floats, forcing: Forcing) -> None:
        field = self._shaped(multiplier)
        forcing.field = lambda t: self._at_time(field, t) / self._units

    def measure(self, multiplier: Floats, swept: Swept) -> Floats:
        measured = swept.along_path(functools.partial(self.along, multiplier))
        return np.concatenate([np.ravel(part) for part in measured])

    def along(self, multiplier: Floats, read: PathReader) -> Measured:
        """From the path that the field led to, one time after another."""
        given = self._shaped(multiplier)
        durations = dual_lengths(self._times)
        wanted = np.empty(given.shape)
        weights = np.empty((len(given), self._nodes))
        damping = np.empty(len(given))
        totals = np.zeros(len(Totals._fields))
        for k, t in enumerate(from_within(self._times)):
            at = read(k)
            masses = at.rho * at.volumes
            positive = np.maximum(masses, 0)
            local, stiffness = _local_term(self._local_cost(t, at), at)
            pairs, error = _pair_terms(self._terms, t, at)
            field = pairs.field
            field[0] += local.field
            field[0] -= field[0] @ masses  # a constant changes nothing, and would only add errors in time

            used = given[k] / self._units
            # A drift that is not yet the true one changes the cost in the first order.
            drift_error = np.vdot((field - used)[1:], masses * at.slope.T[: len(used) - 1])
            cost = local.cost + pairs.cost - masses @ used[0] - drift_error
            spread = np.sqrt(field[0] ** 2 @ positive)

            wanted[k] = field * self._units
            weights[k] = positive * durations[k] / np.ptp(self._times)
            damping[k] = 1 / (1 + self._units[0, 0] * (np.maximum(stiffness, 0) @ positive) / self._lam)
            totals += durations[k] * np.array([cost, spread, error])
        return Measured(wanted, weights, damping, Totals(*totals))

    def judge(self, multiplier: Floats, measured: Floats, penalty: float) -> Figures:
        found = self._unpacked(measured)
        damping = np.ones(found.wanted.shape)
        damping[:, 0] = found.damping[:, None]
        damping = damping.ravel()
        weights = np.broadcast_to(found.weights[:, None], found.wanted.shape).ravel()
        miss = self.update(found.wanted.ravel(), multiplier, penalty)
        update = damping * miss
        residual = math.sqrt(update**2 @ weights) / self._lam
        # Fenchel's gap ½ ∫ δq² / F″ between the Lagrangian and the dual, in which the damping tells F″.
        stiffness = np.maximum(1 / damping - 1, LEAST_STIFFNESS)
        gap = float(miss**2 / stiffness @ weights) / (2 * RESPONSE_TIME * self._lam)
        return Figures(
            multiplier=multiplier,
            update=update,
            response=found.wanted.ravel(),
            weights=weights,
            residual=residual,
            imbalance=VARIATION * residual,
            dual=found.totals.cost - gap,
            cost=found.totals.cost,
            error=min(VARIATION * residual, 1.0),
            damping=damping,
            approximation=found.totals.approximation,
            field_spread=found.totals.spread,
        )

    def update(self, response: Floats, multiplier: Floats, penalty: float) -> Floats:
        return response - multiplier

    def path_cost(self, measured: Floats) -> float:
        return self._unpacked(measured).totals.cost

    def carried(self, rows: Floats, transfer: Transfer) -> Floats:
        def carry(field: Floats) -> Floats:
            return np.ravel([transfer.at_time(t, self._at_time(field, t).T).T for t in transfer.times])

        return np.array([carry(self._shaped(row)) for row in rows])

    def fitted(self, multiplier: Floats) -> Floats:
        """The earlier steps were graded alike. Each piece between breaks goes alone, as the field may jump there."""
        if len(multiplier) in (0, self.size):
            return super().fitted(multiplier)
        field = self._shaped(multiplier)
        steps = np.array([piece.stop - piece.start - 1 for piece in pieces(self._times)])
        earlier_steps = steps * (len(field) - len(steps)) // steps.sum()
        lasts = np.cumsum(earlier_steps + 1) - 1
        places = np.concatenate(list(map(np.linspace, lasts - earlier_steps, lasts, steps + 1)))
        return at_times(np.arange(len(field), dtype=float), field, places).ravel()

    def _local_cost(self, t: float, at: NodalValues) -> Callable[[Floats], Floats]:
        """The crowd's `cost` at the nodes, from a density there; near a jump, its mean around the node."""
        cost = functools.partial(self._terms.local_cost, t)
        if self._cells_at is None:
            return functools.partial(cost, at.x)
        if t not in self._cuts:
            self._cuts[t] = self._cells_at(t).cut_by(lambda x: cost(x, np.full(len(x), at.rho.max())))
        cut = self._cuts[t]

        def with_means(rho: Floats) -> Floats:
            values = cost(at.x, rho).copy()
            if len(cut.nodes):
                samples = cost(cut.by_entry(cut.points), cut.spread(rho[cut.nodes]))
                values[cut.nodes] = cut.over_cells(np.add, cut.shares.data * samples)
            return values

        return with_means

    def _shaped(self, multiplier: Floats) -> Floats:
        """As (times, components, nodes), for however many times it has."""
        return multiplier.reshape(-1, len(self._units), self._nodes)

    def _at_time(self, field: Floats, t: float) -> Floats:
        found: Floats = at_times(self._times, field, np.array([t]))[0]
        return found

    def _unpacked(self, measured: Floats) -> Measured:
        wanted, weights, damping, totals = np.split(measured, np.cumsum(self._measured_sizes[:-1]))
        return Measured(self._shaped(wanted), weights.reshape(-1, self._nodes), damping, Totals(*totals.tolist()))


def _local_term(cost_of: Callable[[Floats], Floats], at: NodalValues) -> tuple[_Mean, Floats]:
    """F = ∫ ρ c(ρ) with its derivative in ρ; and the stiffness, which is that one's derivative in log ρ."""
    floor = FLOOR * at.rho.max()
    floored = np.maximum(at.rho, 0) + floor
    low, middle, high = (cost_of(floored * np.exp(side * NUDGE)) for side in (-1, 0, 1))
    slope = (high - low) / (2 * NUDGE)
    curvature = (high - 2 * middle + low) / NUDGE**2
    cost = cost_of(np.hypot(at.rho, FLOOR * floor)) @ (at.rho * at.volumes)
    return _Mean(float(cost), middle + slope), slope + curvature


def _pair_terms(terms: CrowdTerms, t: float, at: NodalValues) -> tuple[_Mean, float]:
    """The mean pair cost with the field of both pair terms; and their error, as a rate of cost."""
    masses = at.rho * at.volumes
    drifts = 0 if terms.pair_drift is None else at.x.shape[1]
    field = np.zeros((1 + drifts, len(masses)))
    cost = 0.0
    error = 0.0
    if terms.pair_cost is not None:
        sums = PairSums(functools.partial(terms.pair_cost, t), at.x, masses, PAIR_TOLERANCE)
        paid = sums.over_second(masses)
        field[0] = paid + sums.over_first(masses)
        cost = float(masses @ paid)
        error = sums.error(paid)
    for k in range(drifts):
        assert terms.pair_drift is not None
        sums = PairSums(terms.pair_drift.entry(k, t), at.x, masses, PAIR_TOLERANCE)
        gains = masses * at.slope[:, k]  # of each node's agents, from a unit of drift
        field[1 + k] = sums.over_second(masses)
        field[0] -= sums.over_first(gains)  # what an agent's place does to the others' drift
        error += sums.error(field[1 + k]) * abs(gains).sum()
    return _Mean(cost, field), error
