"""From flown particles to costs with errors, and the verdict."""

import math
from typing import Any

import numpy as np

from fem_memhorn.checks.arrival import Arrival, compare_ends
from fem_memhorn.checks.batches import batches
from fem_memhorn.checks.ensemble import ClosedLoop, Ensemble
from fem_memhorn.checks.variates import Flight, Subsample
from fem_memhorn.flight.particles import cost_parts
from fem_memhorn.geometry import step_count
from fem_memhorn.recursion.answer import Answer, Prediction
from fem_memhorn.runtime.arrays import Floats

BATCHES = 8  # a density's points are not independent, so the spread of batches gives the error of their mean
STEP_SHARE = 0.7  # of an allowance: a smaller change is not worth shorter steps
ENSEMBLE_SHARE = 1.5  # likewise for the ensemble, whose own error the subsample corrects
FEW_BOUNCES = 0.05  # of the particles; with fewer the walls add little to the steps' error
STANDARD_ERRORS = 3.0


class Verdict:
    """One attempt's arithmetic, on rank 0.

    With the particles' own mean of ψ(x1), the subsample gives the policy's cost. With the target's mean in its place,
    it gives what the policy would cost if it ended exactly on the target. That is far sharper, and it is the
    optimum to second order, but it is blind to a policy that merely falls short. So both are tested.
    """

    def __init__(self, loop: ClosedLoop, answer: Answer, prediction: Prediction, rng: np.random.Generator) -> None:
        self._loop, self._prediction, self.rng = loop, prediction, rng
        conditions, self._value = range(len(loop.problem.conditions)), answer.value()
        self._densities = [answer.densities(k) for k in conditions]
        self.start, self._asked = (
            self._densities[-1].start,
            [k for k in conditions if loop.problem.conditions[k].target],
        )
        parts = zip(answer.ends.split(answer.ends.whole(prediction.multiplier)), answer.ends.conditions, strict=True)
        self._multipliers = [own - own @ nodal.target for own, nodal in parts]  # beyond the nodes each is its mean
        self._start_values = self._value.start - self._value.start @ answer.ends.initial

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
        """`points` of each density give the true means."""
        last = len(self._densities) - 1
        starts = [self.start.draw(points // BATCHES, self.rng) for _ in range(BATCHES)]
        self.targets = {
            k: [self._densities[k].end.draw(points // BATCHES, self.rng) for _ in range(BATCHES)]
            for k in sorted({*self._asked, last})
        }
        start_means = np.array([self._start_value(x).mean() for x in starts])
        found: dict[str, Any] = {
            "particles": len(ensemble.places),
            "steps": step_count(self._like_ensemble.times),
            "touched_outer_walls": float(ensemble.touched.mean()),
        }
        found |= self._cost(ensemble, start_means) | self._optimum(start_means)
        found["cost_parts"] = _parts(cost_parts(self._loop.problem), ensemble.parts, found["cost"])
        if self._loop.problem.input_limits is not None:
            found["share_at_limits"] = ensemble.at_limits.mean(0).tolist()
        compared = {k: self._compare(k, ensemble.places[:, k]) for k in self.targets}
        found.update(compared[last])
        if self._loop.problem.waypoints:
            found["waypoints"] = [compared.get(k) for k in range(last)]
        is_optimal = abs(found["optimum"] - self._prediction.optimum) <= found["optimum_allowed_difference"]
        agrees = (
            abs(found["cost"] - self._prediction.cost) <= found["cost_allowed_difference"]
            and (is_optimal or not self._prediction.is_estimated)
            # With no target, the answer does not rest on ρ, and a gap there is only warned of.
            and all(compared[k]["distance_from_solver"] <= compared[k]["distance_allowed"] for k in self._asked)
        )
        return {"agrees": bool(agrees)} | found

    def _compare(self, k: int, x: Floats) -> Arrival:
        densities = self._densities[k]
        return compare_ends(densities, x[:, densities.observed], np.vstack(self.targets[k]), self.rng)

    def _is_near(self, coarse: Flight, fine: Flight, share: float) -> bool:
        change = fine.costs - coarse.costs
        return bool(abs(change.mean()) + _standard_error(change) <= share * self._prediction.allowance)

    def _is_enough(self, coarse: Flight, fine: Flight) -> bool:
        chance = 2 * _standard_error(fine.invariant + self._subsample_values)
        enough = max(STEP_SHARE * self._prediction.optimum_allowance, chance)
        change = abs((fine.invariant - coarse.invariant).mean())
        return self._is_near(coarse, fine, STEP_SHARE) and bool(change <= enough)

    def _cost(self, ensemble: Ensemble, start_means: Floats) -> dict[str, float]:
        """The best mix of the plain mean and the one through ψ, which is the worse where a penalty makes ψ steep."""
        like, multipliers = self._like_ensemble, self._multiplier(ensemble.places)

        def mixed(share: float) -> dict[str, float]:
            # The ensemble has the error of its longer steps, which the subsample has measured.
            own = like.costs + self._subsample_values - like.multipliers
            coarse, fine = (part.costs - like.costs + share * (own + part.martingale) for part in self.flights[-2:])
            others = [-share * start_means, (1 - share) * ensemble.parts.sum(1) + share * multipliers]
            return self._judged("cost", coarse, fine, others, self._prediction.allowance)

        low, middle, high = (mixed(share)["cost_sampling_error"] ** 2 for share in (0, 0.5, 1))
        bend = low - 2 * middle + high
        return mixed(min(max(0.5 + (low - high) / (4 * bend), 0), 1) if bend > 0 else 0)

    def _optimum(self, start_means: Floats) -> dict[str, float]:
        prediction = self._prediction
        wanted = np.zeros(BATCHES)
        for k in self._asked:
            wanted += [self._multiplier_of(k, x).mean() for x in self.targets[k]]
        # The miss is valued at the nodes. On the target, that and the true mean differ by `wanted`.
        allowance = prediction.optimum_allowance + min(1, 2 * prediction.miss) * abs(wanted.mean())
        coarse, fine = (flight.invariant + self._subsample_values for flight in self.flights[-2:])
        return self._judged("optimum", coarse, fine, [-start_means, wanted - prediction.withheld], allowance)

    def _start_value(self, x: Floats) -> Floats:
        return self.start.nodes.interpolate(self._start_values, x)

    def _multiplier(self, places: Floats) -> Floats:
        total = np.zeros(len(places))
        for rows in batches(len(places)):
            for k in self._asked:
                total[rows] += self._multiplier_of(k, places[rows, k, self._densities[k].observed])
        return total

    def _multiplier_of(self, k: int, observed: Floats) -> Floats:
        return self._densities[k].end.nodes.interpolate(self._multipliers[k], observed)

    def _judged(
        self, name: str, coarse: Floats, fine: Floats, others: list[Floats], allowance: float
    ) -> dict[str, float]:
        """The mean of the subsample's values as their steps vanish, plus the means of other samples.

        Heun's steps are of second order, but of the first at walls or where the noise varies. The step error is
        what the correction would leave if the order were lower: one in place of two, or about a half in place of one.
        """
        is_first_order = self.flights[-1].bounced > FEW_BOUNCES or self._loop.problem.noise.symbols - {"t"}
        weight, left = (1, 1) if is_first_order else (1 / 3, 2 / 3)
        samples = [fine + weight * (fine - coarse), *others]
        chance, steps = math.hypot(*map(_standard_error, samples)), float(left * abs((fine - coarse).mean()))
        excused = min(steps, 2 * allowance)  # steps that never settled must not excuse everything
        return {
            name: float(sum(sample.mean() for sample in samples)),
            f"{name}_sampling_error": chance,
            f"{name}_step_error": steps,
            f"{name}_allowed_difference": float(allowance + math.hypot(excused, STANDARD_ERRORS * chance)),
        }


def _standard_error(values: Floats) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values)))


def _parts(names: list[str], parts: Floats, cost: float) -> dict[str, float]:
    """The ensemble's means, which share the correction to their sum as they share its variance."""
    shares = np.cov(parts.T).sum(1)
    shares = shares / shares.sum() if shares.sum() > 0 else np.eye(len(shares))[0]
    means = parts.mean(0)
    return dict(zip(names, (means + shares * (cost - means.sum())).tolist(), strict=True))
