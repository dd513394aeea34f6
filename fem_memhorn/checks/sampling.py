"""How seldom a controller may read the policy: the same particles and noise, flown with and without a hold."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from fem_memhorn.checks.loop import FEW_PARTICLES, ClosedLoop
from fem_memhorn.errors import InputError
from fem_memhorn.flight.hold import held
from fem_memhorn.flight.particles import Law, Moment, independent_normals
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import TINY, Floats
from fem_memhorn.supervision.thresholds import UNSEEN_MASS
from fem_memhorn.survey import space_of

COST_SHARE = 0.02  # of the avoidable cost, which a hold may change
BINS = 48  # about ten particles to each
FIRST_READINGS = 30  # over the horizon, in the first trial
TRIALS = 3
CLOSE = 1.5  # the trials cannot tell apart two harms within this factor, and so neither two periods
# A factor beyond the periods tried. The harm is only roughly in proportion to the period, so a trial goes no further.
REACH = 10
# All the trials together may take this many steps, and one more for so many of the grid's unknowns times steps.
LEAST_STEPS = 130
WORK_PER_STEP = 15_000


@dataclass
class Trial:
    period: float
    cost_change: float  # as a share of the avoidable cost
    shift: float  # the share of the mass that moves, at the worst of the densities asked for
    harm: float  # 1 where either is as much as is allowed, and infinite if the flight blew up


@dataclass
class Sampling:
    """Used on rank 0 alone. `times` are steps that fly the policy well."""

    loop: ClosedLoop
    starts: Floats
    times: Floats
    negligible_cost: float  # changes are relative to at least this
    tolerance: float
    seed: list[int]

    def longest_hold(self, work: int) -> dict[str, Any] | None:
        """`hold` for the summary. `work` is the grid's unknowns times steps. None if the shortest trial blew up."""
        trials = self._trials(LEAST_STEPS + work / WORK_PER_STEP)
        shortest = min(trials, key=lambda trial: trial.period)
        if math.isinf(shortest.harm):
            return None
        # A shorter period than all the trials' errs on the safe side, but a much longer one does not.
        longest_trusted = math.sqrt(CLOSE) * max(trial.period for trial in trials)
        period = min(_crossing(trials), longest_trusted, self._span)
        flown = [
            {"period": trial.period, "cost_change": trial.cost_change, "shift": trial.shift}
            for trial in trials
            if math.isfinite(trial.harm)
        ]
        return {"period": _rounded_down(period), "trials": flown}

    @property
    def _span(self) -> float:
        return float(np.ptp(self.times))

    def _trials(self, steps_left: float) -> list[Trial]:
        """Each at the period that the earlier ones suggest, as far as the steps allow."""
        trials = []
        period = self._span / FIRST_READINGS
        for _ in range(TRIALS):
            trials.append(self._try(period))
            steps_left -= len(self.times) + self._span / period

            shortest = min(trial.period for trial in trials)
            longest = max(trial.period for trial in trials)
            wanted = min(max(_crossing(trials), shortest / REACH), longest * REACH, self._span)
            if 1 / CLOSE < trials[-1].harm < CLOSE or wanted == period:
                break
            affordable = self._span / max(steps_left - len(self.times), 1)
            if affordable > max(wanted, shortest / CLOSE):  # it would only repeat a trial
                break
            period = max(wanted, affordable)
        return trials

    def _try(self, period: float) -> Trial:
        problem = self.loop.problem
        held_policy, times = held(self.loop.policy, self.times, period)
        try:
            with np.errstate(all="ignore"):
                free, avoidable_cost = self._fly(self.loop.policy, times)
                sampled, _ = self._fly(held_policy, times)
                changes = (sampled.cost - free.cost) / max(avoidable_cost, self.negligible_cost)
                shifts = [
                    _shift(problem, condition.observed, free.passed[k], sampled.passed[k])
                    for k, condition in enumerate(problem.conditions)
                    if condition.target
                ]
        except InputError:  # the particles flew to infinity
            return Trial(period, cost_change=math.inf, shift=1.0, harm=math.inf)

        cost_change = float(changes.mean())
        sampling_error = changes.std() / math.sqrt(len(changes))
        shift = max(shifts, default=0.0)
        harms = [
            math.hypot(cost_change, sampling_error) / COST_SHARE,
            shift / max(self.tolerance, UNSEEN_MASS),
            1e-6,  # so that it has a logarithm
        ]
        return Trial(period, cost_change, shift, max(harms) if np.isfinite(harms).all() else math.inf)

    def _fly(self, policy: Law, times: Floats) -> tuple[Moment, float]:
        """The last moment, and the avoidable cost.

        That is the effort, and what each other term charges in each step beyond its least charge to any particle.
        A constant or a function of time that is added to the cost changes neither the policy nor this.
        """
        x = self.starts[:FEW_PARTICLES]
        normals = independent_normals(np.random.default_rng(self.seed), len(x))
        unavoidable = 0.0
        for early, late in itertools.pairwise(replace(self.loop, policy=policy).fly(x, times, normals)):
            _effort, *charges = late.parts - early.parts
            unavoidable += sum(charge.min() for charge in charges)
        return late, float(late.cost.mean() - unavoidable)


def _crossing(trials: list[Trial]) -> float:
    """The period at which the harm first reaches 1: by a power law between two trials, and in proportion beyond."""
    good: Trial | None = None
    for trial in sorted(trials, key=lambda trial: trial.period):
        if trial.harm <= 1:
            good = trial
        elif good is None:
            return trial.period / trial.harm
        else:
            finite_harm = min(trial.harm, 1e6)
            share = math.log(good.harm) / math.log(good.harm / finite_harm)
            return float(good.period * (trial.period / good.period) ** share)
    return trial.period / trial.harm


def _shift(problem: Problem, observed: list[int], free: Floats, sampled: Floats) -> float:
    """A total variation, on bins that overlap. Sharp bins would drown it in the chance of who crosses their edges."""
    free = _unrolled(problem, observed, free)
    sampled = _unrolled(problem, observed, sampled)
    covariance = np.atleast_2d(np.cov(free.T))
    jitter = np.diag(1e-6 * covariance.diagonal() + TINY)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance + jitter)).T

    centres = free[:BINS] @ whiten
    free_squares = cdist(free @ whiten, centres, "sqeuclidean")
    sampled_squares = cdist(sampled @ whiten, centres, "sqeuclidean")
    width = 2 * free_squares.min(1).mean()
    moved = softmax(-sampled_squares / width, axis=1) - softmax(-free_squares / width, axis=1)

    beyond_chance = moved.mean(0) ** 2 - moved.var(0) / len(moved)
    return float(np.sqrt(beyond_chance.clip(0)).sum() / 2)


def _unrolled(problem: Problem, observed: list[int], x: Floats) -> Floats:
    """The observed states, with a sine and a cosine for each that wraps round."""
    periods = space_of(problem).periods if problem.periodic else np.zeros(x.shape[1])
    straight = [x[:, k] for k in observed if not periods[k]]
    angles = [2 * np.pi * x[:, k] / periods[k] for k in observed if periods[k]]
    return np.transpose([*straight, *map(np.cos, angles), *map(np.sin, angles)])


def _rounded_down(value: float) -> float:
    """To two digits, which is more than the trials tell."""
    digits = 1 - math.floor(math.log10(value))
    leading = math.floor(value * 10.0**digits + 1e-9)
    return round(leading / 10.0**digits, digits)
