"""From flown particles to costs with errors, and the verdict."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_memhorn.checks.arrival import STANDARD_ERRORS, Arrival, compare_ends
from fem_memhorn.checks.batches import batches
from fem_memhorn.checks.ensemble import Ensemble
from fem_memhorn.checks.loop import ClosedLoop
from fem_memhorn.checks.variates import Flight, Subsample
from fem_memhorn.flight.particles import cost_parts
from fem_memhorn.geometry import step_count
from fem_memhorn.recursion.answer import Answer, Marginal, Prediction
from fem_memhorn.runtime.arrays import Floats

REPLICATES = 8  # a density's points are not independent, so the spread of whole draws gives the error of their mean
STEP_SHARE = 0.7  # of an allowance: a smaller change is not worth shorter steps
ENSEMBLE_SHARE = 1.5  # likewise for the ensemble, whose own error the subsample corrects
FEW_BOUNCES = 0.05  # of the particles; with fewer the walls add little to the steps' error


@dataclass
class FlownCost:
    value: float
    sampling_error: float
    step_error: float
    allowed_difference: float

    def agrees_with(self, predicted: float) -> bool:
        return abs(self.value - predicted) <= self.allowed_difference

    def entries(self, name: str) -> dict[str, float]:
        """For the summary."""
        return {
            name: self.value,
            f"{name}_sampling_error": self.sampling_error,
            f"{name}_step_error": self.step_error,
            f"{name}_allowed_difference": self.allowed_difference,
        }


class Verdict:
    """One attempt's arithmetic, on rank 0.

    With the particles' own mean of ψ(x1), the subsample gives the policy's cost. With the target's mean in its place,
    it gives what the policy would cost if it ended exactly on the target. That is far sharper, and it is the
    optimum to second order, but it is blind to a policy that merely falls short. So both are tested.
    """

    def __init__(self, loop: ClosedLoop, answer: Answer, prediction: Prediction, rng: np.random.Generator) -> None:
        self._loop = loop
        self._prediction = prediction
        self._rng = rng
        self._value = answer.value()
        conditions = loop.problem.conditions
        self._densities = [answer.densities(k) for k in range(len(conditions))]
        self._asked = [k for k, condition in enumerate(conditions) if condition.target]
        self._start = self._densities[-1].start
        parts = zip(answer.ends.split(answer.ends.whole(prediction.multiplier)), answer.ends.conditions, strict=True)
        self._multipliers = [own - own @ nodal.target for own, nodal in parts]  # beyond the nodes each is its mean
        self._start_values = self._value.start - self._value.start @ answer.ends.initial

    def draw_starts(self, particles: int) -> Floats:
        return np.vstack([self._start.draw(rows.stop - rows.start, self._rng) for rows in batches(particles)])

    def fly_subsample(self, starts: Floats, times: Floats, seed: list[int], is_brief: bool) -> Floats:
        """Fly the subsample, and give the longest steps that will do for the ensemble.

        A brief flight halves its steps only once, which measures their error but may leave it large.
        """
        subsample = Subsample(self._loop, self._value.derivatives, self._multiplier, starts, seed)
        self._subsample_values = self._start_value(starts)
        self.flights = subsample.flights(times, lambda coarse, fine: is_brief or self._is_enough(coarse, fine))
        near = (flight for flight in self.flights if self._is_near(flight, self.flights[-1], ENSEMBLE_SHARE))
        self._like_ensemble = next(near)
        return self._like_ensemble.times

    def report(self, ensemble: Ensemble, points: int) -> dict[str, Any]:
        """`flown` for the summary. `points` of each density give the true means."""
        problem = self._loop.problem
        last = len(problem.conditions) - 1
        start_means = np.array([self._start_value(x).mean() for x in self._replicates(self._start, points)])
        self.targets = {k: self._replicates(self._densities[k].end, points) for k in sorted({*self._asked, last})}
        cost = self._cost(ensemble, start_means)
        optimum = self._optimum(start_means)
        arrivals = {k: self._compare(k, ensemble.places[:, k]) for k in self.targets}

        flown: dict[str, Any] = {
            "agrees": self._agrees(cost, optimum, arrivals),
            "particles": len(ensemble.places),
            "steps": step_count(self._like_ensemble.times),
            "touched_outer_walls": float(ensemble.touched.mean()),
            **cost.entries("cost"),
            **optimum.entries("optimum"),
            "cost_parts": _parts(cost_parts(problem), ensemble.parts, cost.value),
        }
        if problem.input_limits is not None:
            flown["share_at_limits"] = ensemble.at_limits.mean(0).tolist()
        flown.update(arrivals[last])
        if problem.waypoints:
            flown["waypoints"] = [arrivals.get(k) for k in range(last)]
        return flown

    def _agrees(self, cost: FlownCost, optimum: FlownCost, arrivals: dict[int, Arrival]) -> bool:
        prediction = self._prediction
        if not cost.agrees_with(prediction.cost):
            return False
        if prediction.is_estimated and not optimum.agrees_with(prediction.optimum):
            return False
        # With no target, the answer does not rest on ρ, and a gap there is only warned of.
        return all(arrivals[k]["distance_from_solver"] <= arrivals[k]["distance_allowed"] for k in self._asked)

    def _replicates(self, density: Marginal, points: int) -> list[Floats]:
        return [density.draw(points // REPLICATES, self._rng) for _ in range(REPLICATES)]

    def _compare(self, k: int, x: Floats) -> Arrival:
        densities = self._densities[k]
        return compare_ends(densities, x[:, densities.observed], np.vstack(self.targets[k]), self._rng)

    def _is_near(self, coarse: Flight, fine: Flight, share: float) -> bool:
        change = fine.costs - coarse.costs
        return bool(abs(change.mean()) + _standard_error(change) <= share * self._prediction.allowance)

    def _is_enough(self, coarse: Flight, fine: Flight) -> bool:
        """Whether halving the steps changed neither the cost nor the optimum by enough to matter."""
        chance = 2 * _standard_error(fine.invariant + self._subsample_values)
        enough = max(STEP_SHARE * self._prediction.optimum_allowance, chance)
        change = abs((fine.invariant - coarse.invariant).mean())
        return self._is_near(coarse, fine, STEP_SHARE) and bool(change <= enough)

    def _cost(self, ensemble: Ensemble, start_means: Floats) -> FlownCost:
        """The best mix of the plain mean and the one through ψ, which is the worse where a penalty makes ψ steep."""
        like = self._like_ensemble
        ensemble_costs = ensemble.parts.sum(1)
        ensemble_multipliers = self._multiplier(ensemble.places)
        less_multipliers = like.costs + self._subsample_values - like.multipliers

        def mixed(share: float) -> FlownCost:
            """`share` is that of the mean through ψ."""

            def of_subsample(flight: Flight) -> Floats:
                # The ensemble has the error of its longer steps, which the subsample has measured.
                step_correction = flight.costs - like.costs
                return step_correction + share * (less_multipliers + flight.martingale)

            coarse, fine = map(of_subsample, self.flights[-2:])
            of_ensemble = (1 - share) * ensemble_costs + share * ensemble_multipliers
            return self._flown_cost(coarse, fine, [-share * start_means, of_ensemble], self._prediction.allowance)

        # The variance is a parabola in the share, so three values give its least.
        plain, halfway, through_multiplier = (mixed(share).sampling_error ** 2 for share in (0, 0.5, 1))
        curvature = plain - 2 * halfway + through_multiplier
        best_share = 0.5 + (plain - through_multiplier) / (4 * curvature) if curvature > 0 else 0
        return mixed(min(max(best_share, 0), 1))

    def _optimum(self, start_means: Floats) -> FlownCost:
        prediction = self._prediction
        target_means = np.zeros(REPLICATES)
        for k in self._asked:
            target_means += [self._multiplier_of(k, x).mean() for x in self.targets[k]]
        # The miss is valued at the nodes. On the target, that and the true mean differ by `target_means`.
        allowance = prediction.optimum_allowance + min(1, 2 * prediction.miss) * abs(target_means.mean())
        coarse, fine = (flight.invariant + self._subsample_values for flight in self.flights[-2:])
        return self._flown_cost(coarse, fine, [-start_means, target_means - prediction.withheld], allowance)

    def _start_value(self, x: Floats) -> Floats:
        return self._start.nodes.interpolate(self._start_values, x)

    def _multiplier(self, places: Floats) -> Floats:
        total = np.zeros(len(places))
        for rows in batches(len(places)):
            for k in self._asked:
                total[rows] += self._multiplier_of(k, places[rows, k, self._densities[k].observed])
        return total

    def _multiplier_of(self, k: int, observed: Floats) -> Floats:
        return self._densities[k].end.nodes.interpolate(self._multipliers[k], observed)

    def _flown_cost(self, coarse: Floats, fine: Floats, others: list[Floats], allowance: float) -> FlownCost:
        """The mean of the subsample's values as their steps vanish, plus the means of other samples.

        Heun's steps are of second order, but of the first at walls or where the noise varies. The step error is
        what the correction would leave if the order were lower: one in place of two, or about a half in place of one.
        """
        noise_varies = bool(self._loop.problem.noise.symbols - {"t"})
        is_first_order = noise_varies or self.flights[-1].bounced > FEW_BOUNCES
        corrected_share = 1 if is_first_order else 1 / 3
        doubted_share = 1 if is_first_order else 2 / 3

        change = fine - coarse
        samples = [fine + corrected_share * change, *others]
        sampling_error = math.hypot(*map(_standard_error, samples))
        step_error = float(doubted_share * abs(change.mean()))
        excused = min(step_error, 2 * allowance)  # steps that never settled must not excuse everything
        return FlownCost(
            value=float(sum(sample.mean() for sample in samples)),
            sampling_error=sampling_error,
            step_error=step_error,
            allowed_difference=float(allowance + math.hypot(excused, STANDARD_ERRORS * sampling_error)),
        )


def _standard_error(values: Floats) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values)))


def _parts(names: list[str], parts: Floats, cost: float) -> dict[str, float]:
    """The ensemble's means, which share the correction to their sum as they share its variance."""
    variances = np.cov(parts.T).sum(1)
    shares = variances / variances.sum() if variances.sum() > 0 else np.eye(len(names))[0]
    means = parts.mean(0)
    corrected = means + shares * (cost - means.sum())
    return dict(zip(names, corrected.tolist(), strict=True))
