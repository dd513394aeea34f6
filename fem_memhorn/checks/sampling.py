"""How seldom a controller may read the policy: the same particles and noise, flown with and without a hold."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from fem_memhorn.checks.ensemble import ClosedLoop
from fem_memhorn.errors import InputError
from fem_memhorn.flight.hold import held
from fem_memhorn.flight.particles import Law, Moment, fly
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.survey import space_of

COST_SHARE = 0.02
UNSEEN_SHIFT = 0.01  # of the mass: about the least that the particle check can see
PARTICLES, BINS = 500, 48
FIRST_READINGS, TRIALS = 30, 3
CLOSE = 1.5  # a trial whose harm is within this factor of the allowed needs no further one
MOST_LONGER, LEAST_SHORTER, MOST_SHORTER = 6, 2.5, 12  # times the last trial's period
LEAST_STEPS, WORK_PER_STEP = 130, 15_000  # all the trials may take this many steps, and one for so much of the grid


@dataclass
class Trial:
    period: float
    cost_change: float  # as a share of the avoidable cost
    shift: float  # the share of the mass that moves, at the worst of the densities asked for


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
        span, left = float(np.ptp(self.times)), LEAST_STEPS + work / WORK_PER_STEP
        period, harms, trials = span / FIRST_READINGS, {}, []
        for _ in range(TRIALS):
            trial, harms[period] = self._try(period)
            trials += [trial] * math.isfinite(harms[period])
            left -= len(self.times) + span / period
            affordable = span / max(left - len(self.times), 1)
            wanted = min(_crossing(harms), span)
            is_close = 1 / CLOSE < harms[period] < CLOSE or period == wanted
            if is_close or affordable > max(wanted, min(harms) / LEAST_SHORTER):
                break
            period = max(wanted, affordable)
        if math.isinf(harms[min(harms)]):
            return None
        period = _crossing(harms, longer=math.sqrt(CLOSE), shorter=math.inf)
        return {"period": _rounded_down(min(period, span)), "trials": [asdict(trial) for trial in trials]}

    def _try(self, period: float) -> tuple[Trial, float]:
        """With its harm, which is 1 where it is as much as is allowed."""
        problem, (law, times) = self.loop.problem, held(self.loop.policy, self.times, period)
        try:
            with np.errstate(all="ignore"):
                free, avoidable_cost = self._fly(self.loop.policy, times)
                sampled, _ = self._fly(law, times)
                changes = (sampled.cost - free.cost) / max(avoidable_cost, self.negligible_cost)
                pairs = zip(problem.conditions, free.places, sampled.places, strict=True)
                shifts = [_shift(problem, part.observed, a, b) for part, a, b in pairs if part.target]
        except InputError:  # the particles flew to infinity
            return Trial(period, math.inf, 1.0), math.inf
        trial = Trial(period, float(changes.mean()), max(shifts, default=0.0))
        change = math.hypot(trial.cost_change, changes.std() / math.sqrt(len(changes)))
        harms = [change / COST_SHARE, trial.shift / max(self.tolerance, UNSEEN_SHIFT), 1e-6]
        return trial, max(harms) if np.isfinite(harms).all() else math.inf

    def _fly(self, law: Law, times: Floats) -> tuple[Moment, float]:
        """The last moment, and the avoidable cost.

        That is the effort, and what each other term charges in each step beyond its least charge to any particle.
        A constant or a function of time that is added to the cost changes neither the policy nor this.
        """
        problem, x, rng = self.loop.problem, self.starts[:PARTICLES], np.random.default_rng(self.seed)
        moments = fly(problem, self.loop.walls, law, x, times, lambda p: rng.standard_normal((len(x), p)))
        last = next(moments)
        unavoidable = 0.0
        for moment in moments:
            check_deadline()
            charges = np.delete(moment.parts - last.parts, 0, axis=0)
            unavoidable += charges.min(1).sum()
            last = moment
        return last, float(last.cost.mean() - unavoidable)


def _crossing(harms: dict[float, float], longer: float = MOST_LONGER, shorter: float = MOST_SHORTER) -> float:
    """The period at which the harm first reaches 1. Outside the trials it is in proportion, up to those factors."""
    bad = min((period for period, harm in harms.items() if harm > 1), default=math.inf)
    good = max((period for period in harms if period < bad), default=None)
    if good is None:
        return bad / min(harms[bad], shorter)
    if math.isinf(bad):
        return good * min(1 / harms[good], longer)
    return float(good * (bad / good) ** (math.log(harms[good]) / math.log(harms[good] / min(harms[bad], 1e6))))


def _shift(problem: Problem, observed: list[int], free: Floats, sampled: Floats) -> float:
    """A total variation, on bins that overlap. Sharp bins would drown it in the chance of who crosses their edges."""
    a, b = (_unrolled(problem, observed, x) for x in (free, sampled))
    spread = np.atleast_2d(np.cov(a.T))
    whiten = np.linalg.inv(np.linalg.cholesky(spread + np.diag(1e-6 * spread.diagonal() + 1e-300))).T
    squares = [cdist(x @ whiten, a[:BINS] @ whiten, "sqeuclidean") for x in (a, b)]
    before, after = (softmax(-own / (2 * squares[0].min(1).mean()), axis=1) for own in squares)
    moved = after - before
    return float(np.sqrt((moved.mean(0) ** 2 - moved.var(0) / len(moved)).clip(0)).sum() / 2)


def _unrolled(problem: Problem, observed: list[int], x: Floats) -> Floats:
    """The observed states, with a sine and a cosine for each that wraps round."""
    periods = space_of(problem).periods if problem.periodic else np.zeros(x.shape[1])
    angles = [2 * np.pi * x[:, k] / periods[k] for k in observed if periods[k]]
    return np.transpose([*(x[:, k] for k in observed if not periods[k]), *map(np.cos, angles), *map(np.sin, angles)])


def _rounded_down(value: float) -> float:
    """To two digits, which is more than the trials tell."""
    digits = 1 - math.floor(math.log10(value))
    return round(math.floor(value * 10.0**digits + 1e-9) / 10.0**digits, digits)
