"""From flown particles to costs with errors, and the verdict."""

import math
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.checks.arrival import compare_ends
from fem_memhorn.checks.crowd import Course, Crowd
from fem_memhorn.checks.scouts import Flight, Scouts
from fem_memhorn.geometry.pieces import step_count
from fem_memhorn.recursion.claim import Promise
from fem_memhorn.recursion.discretisation import Answer

BATCHES = 8  # a density's points are not independent, so the spread of batches gives the error of their mean
STEP_SHARE = 0.7  # of an allowance: a smaller change is not worth shorter steps
CROWD_SHARE = 1.5  # likewise for the crowd, whose own error the scouts correct
FEW_BOUNCES = 0.05  # of the particles; with fewer the walls add little to the steps' error
STANDARD_ERRORS = 3.0
PARTS = ("control", "state", "terminal")


class Audit:
    """One attempt's arithmetic, on rank 0.

    With the particles' own mean of ψ(x1), the scouts give the policy's cost. With the target's mean in its place,
    they give what the policy would cost if it ended exactly on the target. That is far sharper, and it is the
    optimum to second order, but it is blind to a policy that merely falls short. So both are tested.
    """

    def __init__(self, course: Course, answer: Answer, promise: Promise, rng: np.random.Generator) -> None:
        self._course, self._promise, self.rng = course, promise, rng
        self.claim, self._value = answer.claim(), answer.value()
        prices = promise.terminal + answer.ends.price
        self._prices = prices - prices @ answer.ends.target  # so a particle beyond the nodes pays the mean
        self._start_values = self._value.start - self._value.start @ answer.ends.initial

    def scout(self, starts: Floats, times: Floats, seed: list[int]) -> Floats:
        """Fly the scouts, and give the longest steps that will do for the crowd."""
        scouts = Scouts(self._course, self._value.derivatives, self._price, starts, seed)
        self._scout_values = self._start_value(starts)
        self.flights = scouts.flights(times, self._is_enough)
        self._like_crowd = next(
            flight for flight in self.flights if self._is_near(flight, self.flights[-1], CROWD_SHARE)
        )
        return self._like_crowd.times

    def report(self, crowd: Crowd, points: int) -> dict[str, Any]:
        """`points` of each end density give the true means."""
        starts, targets = (
            [end.draw(points // BATCHES, self.rng) for _ in range(BATCHES)]
            for end in (self.claim.start, self.claim.end)
        )
        start_means = np.array([self._start_value(x).mean() for x in starts])
        found: dict[str, Any] = {
            "particles": len(crowd.ends),
            "steps": step_count(self._like_crowd.times),
            "touched_outer_walls": float(crowd.touched.mean()),
        }
        found |= self._cost(crowd, start_means) | self._optimum(targets, start_means)
        found["cost_parts"] = _parts(crowd.parts, found["cost"])
        if self._course.problem.input_limits is not None:
            found["share_at_limits"] = crowd.at_limits.mean(0).tolist()
        found |= compare_ends(self.claim, crowd.ends[:, self.claim.seen], np.vstack(targets), self.rng)
        is_optimal = abs(found["optimum"] - self._promise.optimum) <= found["optimum_allowed_difference"]
        agrees = (
            abs(found["cost"] - self._promise.cost) <= found["cost_allowed_difference"]
            and (is_optimal or not self._promise.is_estimated)
            # With no target, the answer does not rest on ρ, and a gap there is only warned of.
            and (found["distance_from_solver"] <= found["distance_allowed"] or self._course.problem.target is None)
        )
        return {"agrees": bool(agrees)} | found

    def _is_near(self, coarse: Flight, fine: Flight, share: float) -> bool:
        change = fine.costs - coarse.costs
        return bool(abs(change.mean()) + _standard_error(change) <= share * self._promise.allowance)

    def _is_enough(self, coarse: Flight, fine: Flight) -> bool:
        chance = 2 * _standard_error(fine.surplus + self._scout_values)
        enough = max(STEP_SHARE * self._promise.optimum_allowance, chance)
        return self._is_near(coarse, fine, STEP_SHARE) and bool(abs((fine.surplus - coarse.surplus).mean()) <= enough)

    def _cost(self, crowd: Crowd, start_means: Floats) -> dict[str, float]:
        """The best mix of the plain mean and the one through ψ, which is the worse where a penalty makes ψ steep."""
        like, prices = self._like_crowd, self._price(crowd.ends)

        def mixed(share: float) -> dict[str, float]:
            # The crowd has the error of its longer steps, which the scouts have measured.
            coarse, fine = (
                flight.costs - like.costs + share * (like.costs + flight.luck - like.prices + self._scout_values)
                for flight in self.flights[-2:]
            )
            others = [-share * start_means, (1 - share) * crowd.parts.sum(1) + share * prices]
            return self._judged("cost", coarse, fine, others, self._promise.allowance)

        low, middle, high = (mixed(share)["cost_sampling_error"] ** 2 for share in (0, 0.5, 1))
        bend = low - 2 * middle + high
        return mixed(min(max(0.5 + (low - high) / (4 * bend), 0), 1) if bend > 0 else 0)

    def _optimum(self, targets: list[Floats], start_means: Floats) -> dict[str, float]:
        promise = self._promise
        wanted = np.array([self._price_of_seen(x).mean() for x in targets])
        # The miss is priced at the nodes. On the target, that and the true mean differ by `wanted`.
        allowance = promise.optimum_allowance + min(1, 2 * promise.miss) * abs(wanted.mean())
        coarse, fine = (flight.surplus + self._scout_values for flight in self.flights[-2:])
        return self._judged("optimum", coarse, fine, [-start_means, wanted - promise.withheld], allowance)

    def _start_value(self, x: Floats) -> Floats:
        return self.claim.start.layer.interpolate(self._start_values, x)

    def _price(self, x: Floats) -> Floats:
        return self._price_of_seen(x[:, self.claim.seen])

    def _price_of_seen(self, x: Floats) -> Floats:
        if self._course.problem.target is None:
            return np.zeros(len(x))
        return self.claim.end.layer.interpolate(self._prices, x)

    def _judged(
        self, name: str, coarse: Floats, fine: Floats, others: list[Floats], allowance: float
    ) -> dict[str, float]:
        """The mean of the scouts' values as their steps vanish, plus the means of other samples.

        Heun's steps are of second order, but of the first at walls or where the noise varies. The step error is
        what the correction would leave if the order were lower: one in place of two, or about a half in place of one.
        """
        is_first_order = self.flights[-1].bounced > FEW_BOUNCES or self._course.problem.noise.symbols - {"t"}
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


def _parts(parts: Floats, cost: float) -> dict[str, float]:
    """The crowd's means, which share the correction to their sum as they share its variance."""
    shares = np.cov(parts.T).sum(1)
    shares = shares / shares.sum() if shares.sum() > 0 else np.eye(len(PARTS))[0]
    means = parts.mean(0)
    return dict(zip(PARTS, (means + shares * (cost - means.sum())).tolist(), strict=True))
