"""The linear sweeps on φ and φ̂ that matched channels allow (the paper's Section III-B)."""

import contextlib
import math

import numpy as np

from fem_memhorn.errors import SweepFailed
from fem_memhorn.mesh.operator.equation import Jacobian
from fem_memhorn.mesh.operator.operator import Operator
from fem_memhorn.recursion.algorithm import describe
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.recursion.iteration import Epoch, Iterate
from fem_memhorn.recursion.objective import Objective
from fem_memhorn.runtime.arrays import TINY, Floats
from fem_memhorn.stepping.operator import Stage
from fem_memhorn.stepping.solvers import LinearSolver
from fem_memhorn.stepping.stopping import stop_if_late
from fem_memhorn.stepping.sweeps import stage_times

MOST_EPOCHS = 40
ROUGH_RESIDUAL = 0.35  # beyond this the bias of the steps outweighs the gain
STEPS_PER_LAMBDA = 4  # of the cost of travel, which is the number of times that φ changes by e along the way


def classical_recursion(
    operator: Operator, times: Floats, travel_cost: float, ends: Ends, terminal: Floats, objective: Objective, most: int
) -> tuple[Floats, list[Epoch]]:
    """A better guess for S(t1), and the records of its epochs. Collective."""
    log_range = min(travel_cost / objective.lam, -math.log(TINY))  # of φ, which underflows beyond that
    steps = len(stage_times(times)) + math.ceil(STEPS_PER_LAMBDA * log_range)
    sweeps = ClassicalSweeps(operator, times, steps, objective.lam)
    records: list[Epoch] = []
    last = None
    # If φ underflows, the sweeps on S go on from the last sound iterate.
    with contextlib.closing(sweeps), contextlib.suppress(SweepFailed):
        for _ in range(min(most, MOST_EPOCHS)):
            start, masses = sweeps.epoch(ends.conditions[-1].rise(terminal), ends.initial)
            iterate = Iterate(terminal, start, ends.conditions[-1].observe(masses))
            if not np.isfinite([start, masses]).all():
                break
            figures = objective.judge(iterate)
            records.append(describe(iterate, last, figures, objective) | {"accepted": True, "method": "classical"})
            terminal = terminal + figures.update
            last = iterate
            if figures.residual < ROUGH_RESIDUAL:
                break
    return terminal, records


class ClassicalSweeps:
    """Backward Euler in equal steps: no Newton, and one factorisation each way unless time appears.

    Its first-order bias grows where φ is steep, so it serves as a start. Every method is collective.
    """

    def __init__(self, operator: Operator, times: Floats, steps: int, lam: float) -> None:
        self._operator = operator
        self._lam = lam
        self._step = np.ptp(times) / steps
        starts = times[0] + self._step * np.arange(steps)
        rows = 2 * (np.searchsorted(times, starts, side="right") - 1)
        self._rows = rows.tolist() if operator.varies else [0] * steps
        self._backward = LinearSolver(operator, {}, transposed=False)
        self._forward = LinearSolver(operator, {}, transposed=True)
        self._factorised_rows: dict[LinearSolver[Jacobian], int] = {}

    def epoch(self, terminal: Floats, initial: Floats) -> tuple[Floats, Floats]:
        """S(t0) and the masses at t1, from S(t1) and the masses at t0. Not finite if φ underflows."""
        nodes = self._operator.nodes
        top = terminal.max()
        with np.errstate(all="ignore"):
            phi_1 = np.exp((terminal[nodes] - top) / self._lam)
            phi_0 = self._march(self._backward, self._rows[::-1], phi_1)
            phi_hat_1 = self._march(self._forward, self._rows, initial[nodes] / phi_0)
            return self._operator.whole(top + self._lam * np.log(phi_0)), self._operator.whole(phi_1 * phi_hat_1)

    def close(self) -> None:
        self._backward.close()
        self._forward.close()

    def _march(self, solver: LinearSolver[Jacobian], rows: list[int], values: Floats) -> Floats:
        """The equation for φ is K′ at a flat S, which is the uncontrolled generator, with a decay at the rate q/λ."""
        for row in rows:
            stop_if_late(self._operator.comm)
            if self._factorised_rows.get(solver) != row:
                equation = self._operator.equation(Stage(row))
                solver.load(Jacobian(equation, np.zeros_like(values), decay=1 / self._lam), self._step)
                self._factorised_rows[solver] = row
            values = solver.solve(values, values)
        return values
