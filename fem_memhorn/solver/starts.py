"""First guesses for S(t1)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError, SweepFailed
from fem_memhorn.fem.classical import ClassicalSweeps
from fem_memhorn.fem.sweeps import Sweeps
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.problem import Problem
from fem_memhorn.solver.continuation import ROUGH_RESIDUAL
from fem_memhorn.solver.level import Level
from fem_memhorn.solver.objective import Objective
from fem_memhorn.solver.recursion import describe
from fem_memhorn.solver.state import Iterate

CLASSICAL_EPOCHS = 40


def from_phi(problem: Problem, phi: str | Callable[[Floats], Any], x: Floats, lam: float) -> Floats:
    """S(t1) from the user's φ1, an expression or a function of x."""
    given = (lambda t, x: phi(x)) if callable(phi) else phi
    values = np.broadcast_to(Coefficient("start", given, problem.states, ())(problem.horizon[1], x), len(x))
    if not values.min() > 0:
        raise InputError("start: φ1 must be positive everywhere in the domain")
    return lam * np.log(values)


def classical(level: Level, objective: Objective, travel_cost: float, most: int) -> tuple[Floats, list[dict[str, Any]]]:
    """The classical Sinkhorn recursion for matched channels: S(t1), and the epochs' records. Collective."""
    steps = min(32 + math.ceil(4 * travel_cost / level.lam), 2000)

    def recursion(sweeps: Sweeps) -> tuple[Floats, list[dict[str, Any]]]:
        linear = ClassicalSweeps(sweeps.operator, sweeps.times, steps, level.lam)
        terminal, records, last = np.zeros_like(level.initial), [], None
        try:
            for _ in range(min(most, CLASSICAL_EPOCHS)):
                iterate = Iterate(terminal, *linear.epoch(terminal, level.initial))
                if not np.isfinite(iterate.start + iterate.reached).all():
                    break  # φ underflowed; the sweeps on S go on from here
                figures = objective.judge(iterate)
                records.append(describe(iterate, last, figures, level.lam) | {"accepted": True, "method": "classical"})
                terminal, last = terminal + figures.update, iterate
                if figures.residual < ROUGH_RESIDUAL:
                    break
        except SweepFailed:
            pass  # likewise
        finally:
            linear.close()
        return terminal, records

    return level.run(recursion)
