"""Knowing a Python function again, by its values at the times and points that a solve has visited."""

import contextlib
from dataclasses import dataclass

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import from_within
from fem_memhorn.model import Problem, Term
from fem_memhorn.recursion.discretisation import Visit
from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Floats
from fem_memhorn.survey.traces import FUNCTION_SAMPLES, reads_time

POINTS_AT_A_TIME = 32


@dataclass(frozen=True)
class Function:
    term: Term
    states: list[int]  # those that it reads

    def sums(self, visit: Visit) -> Floats:
        """A row for each time, which stands for all the values then. It is NaN if the function failed."""
        groups = [self.term.arguments(points[:, self.states]) for points in visit.points]
        if self.term.time is not None:
            return np.array([self._row(self.term.time, group) for group in groups])
        turns = np.arange(len(visit.times)) % len(groups)
        if self._ignores_time(visit.times, np.vstack(groups)):
            rows: Floats = np.array([self._row(visit.times[0], group) for group in groups])[turns]
            return rows
        return np.array([self._row(t, groups[turn]) for t, turn in zip(visit.times, turns, strict=True)])

    def _ignores_time(self, times: Floats, x: Floats) -> bool:
        with contextlib.suppress(InputError):
            return not reads_time(self.term.coefficient, times[[0, -1]], x)
        return False

    def _row(self, t: float, x: Floats) -> Floats:
        """Large values count by their logarithms, so that those far out hide no change where the mass is."""
        try:
            values = self.term.coefficient.unchecked(float(t), x)
        except InputError:  # it need mean nothing where only the search went
            return np.full(3, np.nan)
        values = np.broadcast_to(values, (len(x), *values.shape[1:])).ravel()
        sizes = abs(values[np.isfinite(values) & (values != 0)])
        usual = np.median(sizes) if len(sizes) else 1.0
        with np.errstate(over="ignore"):
            compressed = np.arcsinh(np.nan_to_num(values / usual))
        phases = np.arange(1.0, len(values) + 1) ** 2
        sums = np.array([np.sin(phases), np.cos(phases)]) @ compressed / np.sqrt(len(values))
        return np.append(sums, np.log(usual))


@dataclass
class Reading:
    """A visit, and each function's sums there."""

    times: Floats
    points: Floats
    sums: dict[str, Floats]

    @classmethod
    def of(cls, functions: dict[str, Function], visit: Visit) -> "Reading":
        return cls(visit.times, visit.points, {name: function.sums(visit) for name, function in functions.items()})

    def is_of(self, visit: Visit) -> bool:
        return np.array_equal(self.times, visit.times) and np.array_equal(self.points, visit.points)

    def agrees_with(self, name: str, function: Function) -> bool:
        stored = self.sums[name]
        is_same = abs(function.sums(Visit(self.times, self.points)) - stored) <= SINGLE_ROUND_OFF
        return bool((is_same | np.isnan(stored)).all())


def whole_horizon(problem: Problem, probes: Floats) -> Visit:
    """The times at which the survey looks for pulses, each with some of the probes."""
    times = from_within(np.linspace(*problem.horizon, FUNCTION_SAMPLES + 1))
    groups = max(len(probes) // POINTS_AT_A_TIME, 1)
    used = probes[: len(probes) - len(probes) % groups]
    return Visit(times, used.reshape(-1, groups, probes.shape[1]).swapaxes(0, 1))
