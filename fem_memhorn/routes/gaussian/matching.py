"""The multipliers' curvatures that steer a linear system's covariance to its targets', softly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_memhorn.routes.linear.riccati import LinearSystem, Regulator, inputs_for, riccati
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline

NEWTON_STEPS = 100
MATCHED = 1e-6  # of the covariance


@dataclass(frozen=True)
class Matching:
    """Each condition reads its states at one time, in its target's standard deviations. The readings are stacked."""

    stops: list[int]
    whitenings: list[Floats]
    penalties: Floats
    first_curvature: float  # along every reading, from which Newton's method starts

    def first_regulator(self, system: LinearSystem) -> Regulator:
        return riccati(system.charged(self.stops, 0.0, self._in_states(self._first)))

    def curvatures(self, first: Regulator, sources: Floats) -> Floats:
        """In all the states, for each condition. `sources` is the covariance that enters at each time."""
        if not len(self._owners):
            return self._in_states(self._first)
        transitions = first.transitions_to(list(zip(self.stops, self.whitenings, strict=True)))
        spreads = transitions @ sources @ transitions.mT
        dual = Dual(first.gramians(transitions), spreads, self._first, self.penalties[self._owners], self._owners)
        return self._in_states(self._first + dual.highest())

    @cached_property
    def _owners(self) -> Ints:
        """The condition of each row."""
        return np.arange(len(self.stops)).repeat([len(whitening) for whitening in self.whitenings])

    @cached_property
    def _first(self) -> Floats:
        """A curvature as high as its penalty would ask for an infinite variance."""
        return np.diag(np.minimum(self.first_curvature, self.penalties / 2)[self._owners])

    def _in_states(self, curvature: Floats) -> Floats:
        """Each condition's block of a curvature in the readings."""
        is_own = self._owners == np.arange(len(self.stops))[:, None]
        readings = is_own[:, :, None] * np.vstack(self.whitenings)
        found: Floats = readings.mT @ curvature @ readings
        return found


@dataclass(frozen=True)
class Dual:
    """A concave function of E, the change of the readings' curvature Δ from `first`. Δ has a block for each owner.

    Under `first`, `spreads` is what each time adds to the readings' covariance, and `gramians` W is the control left
    after it. E shrinks each by (I + W E)⁻¹. At the top their sum is (I − Δ/penalty)⁻¹, which is I for a hard target.
    """

    gramians: Floats
    spreads: Floats
    first: Floats
    penalties: Floats
    owners: Ints

    def highest(self) -> Floats:
        """By Newton's method."""
        change = np.zeros(self.first.shape)
        for _ in range(NEWTON_STEPS):
            check_deadline()
            step = self._newton_step(change)
            higher = None if step is None else self._line_search(change, step)
            if higher is None:
                break
            change = higher
        return change

    def _line_search(self, change: Floats, step: Floats) -> Floats | None:
        """The step is halved until it climbs, or is lost in round-off."""
        height = self._height(change)
        for size in 0.5 ** np.arange(np.finfo(float).nmant):
            if self._height(change + size * step) > height:
                return change + size * step
        return None

    def _height(self, change: Floats) -> float:
        identity = np.eye(len(change))
        try:  # the soft targets' covariances must stay positive, and the cost bounded
            slack = np.linalg.cholesky(identity - (self.first + change) / self.penalties).diagonal()
            np.linalg.cholesky(identity + self._reach.T @ change @ self._reach)
        except np.linalg.LinAlgError:
            return -np.inf
        shrunk = np.linalg.solve(identity + self.gramians @ change, self.spreads).sum(0)
        return float(np.trace(change @ shrunk) / 2 + self.penalties @ np.log(slack))

    def _newton_step(self, change: Floats) -> Floats | None:
        """None at the top."""
        identity = np.eye(len(change))
        rows, columns = np.nonzero(self.owners[:, None] == self.owners)
        shrink = np.linalg.inv(identity + self.gramians @ change)
        spreads = shrink @ self.spreads @ shrink.mT
        wanted = np.linalg.inv(identity - (self.first + change) / self.penalties)
        miss = (spreads.sum(0) - wanted)[rows, columns]
        if abs(miss).max() < MATCHED * abs(wanted).max():
            return None

        def sandwich(left: Floats, right: Floats) -> Floats:
            """The matrix of the map from E to the sum of left E rightᵀ, on the entries of the blocks."""
            return np.einsum("tpq,tpq->pq", left[:, rows[:, None], rows], right[:, columns[:, None], columns])

        gramians = shrink @ self.gramians
        response = sandwich(gramians, spreads) + sandwich(spreads, gramians)
        response += sandwich(wanted[None] / self.penalties, wanted[None])
        step = np.zeros(change.shape)
        step[rows, columns] = np.linalg.solve(response, miss)
        return (step + step.T) / 2

    @cached_property
    def _reach(self) -> Floats:
        return inputs_for(self.gramians[0])
