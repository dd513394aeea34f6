"""Recognising a problem whose walls, if no mass meets them, cannot hide a better answer."""

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model import Coefficient, Density, Problem
from fem_memhorn.runtime.arrays import Floats

SEGMENTS, TIMES = 3000, 5
WIDEST = 100  # times the box
ROUND_OFF = 1e-9
WITHIN = 4.0  # standard deviations between a Gaussian and a wall


def has_idle_walls(problem: Problem, box: Floats) -> bool:
    """Whether the box cuts no density, and far beyond it the dynamics are linear and the costs convex quadratics."""
    ends = [(problem.initial, box), *((part.target, box[part.observed]) for part in problem.conditions)]
    if problem.crowd or not all(density is None or _is_within(density, sides) for density, sides in ends):
        return False
    rng, finite = np.random.default_rng(0), np.nan_to_num(box, posinf=0, neginf=0)
    sizes = (np.ptp(finite, axis=1) + 1e-300) * WIDEST ** rng.uniform(-0.3, 1, (SEGMENTS, 1))
    starts, sides = sizes * rng.standard_normal((2, SEGMENTS, len(box)))
    x = (finite.mean(1) + starts + np.linspace(0, 1, 4)[:, None, None] * sides).reshape(-1, len(box))
    degrees = [(problem.input, 0), (problem.noise, 0), (problem.drift, 1), (problem.state_cost, 2)]
    try:
        return all(
            _is_convex_polynomial(part, t, x, degree)
            for part, degree in [*degrees, *((condition.cost, 2) for condition in problem.conditions)]
            if part is not None and part.symbols - {"t"}
            for t in np.linspace(*problem.horizon, TIMES if "t" in part.symbols else 1)
        )
    except InputError:  # it means nothing beyond the walls
        return False


def _is_within(density: Density, box: Floats) -> bool:
    """A formula may have mass anywhere beyond."""
    reaches = [(mean, WITHIN * np.sqrt(covariance.diagonal())) for _, mean, covariance in density.components]
    return bool(reaches) and all(((box[:, 0] < m - r) & (m + r < box[:, 1])).all() for m, r in reaches)


def _is_convex_polynomial(part: Coefficient, t: float, x: Floats, degree: int) -> bool:
    values = part(t, x)
    values = np.broadcast_to(values.reshape(len(values), -1), (len(x), values[0].size)).reshape(4, SEGMENTS, -1)
    slack = ROUND_OFF * abs(values).max(0)
    is_convex = (np.diff(values, 2, axis=0) >= -slack).all()
    return bool(is_convex and (abs(np.diff(values, degree + 1, axis=0)) <= slack).all())
