"""The fields of a result, as ParaView and the pictures show them."""

import numpy as np

from fem_memhorn.checks.stability import Stability
from fem_memhorn.flight.particles import apply_each
from fem_memhorn.model import Problem
from fem_memhorn.recursion.answer import NodalValues
from fem_memhorn.runtime.arrays import Floats

LEAST_DENSITY = 1e-14  # of its peak, so that log φ̂ is finite


def fields_at(problem: Problem, times: Floats, lam: float, stability: Stability, at: NodalValues) -> dict[str, Floats]:
    t = times[at.k]
    x = at.x
    control = apply_each(problem.gain(t, x), at.slope)
    control = np.clip(control, *problem.limits(control.shape[1]).T)
    return {
        "rho": at.rho,
        "control": control,
        "log_phi": at.value / lam,
        "log_phi_hat": np.log(np.maximum(at.rho, LEAST_DENSITY * at.rho.max())) - at.value / lam,
        "reaction_rate": stability.reaction_rate(at),
        "velocity": problem.drift(t, x) + apply_each(problem.input(t, x), control),
    }
