"""Recognising a problem whose walls, if no mass meets them, cannot hide a better answer."""

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model import Coefficient, Density, Problem
from fem_memhorn.routes.search.finder import NEGLIGIBLE_LOG
from fem_memhorn.runtime.arrays import ROUND_OFF, TINY, Floats

SEGMENTS = 3000
TIMES = 5
WIDEST = 100  # times the box


def has_idle_walls(problem: Problem, box: Floats) -> bool:
    """Whether the box cuts no density, and far beyond it the dynamics are linear and the costs convex quadratics."""
    if problem.crowd or not _is_within(problem.initial, box):
        return False
    if not all(part.target is None or _is_within(part.target, box[part.observed]) for part in problem.conditions):
        return False
    parts = [term.coefficient for term in problem.terms]
    segments = _segments(box)
    try:
        return all(
            _is_convex_polynomial(part, t, segments, _degree(problem, part))
            for part in parts
            if part.symbols - {"t"}
            for t in np.linspace(*problem.horizon, TIMES if "t" in part.symbols else 1)
        )
    except InputError:  # it means nothing beyond the walls
        return False


def _degree(problem: Problem, part: Coefficient) -> int:
    """The highest that it has in a linear-quadratic problem."""
    if part is problem.input or part is problem.noise:
        return 0
    return 1 if part is problem.drift else 2


def _is_within(density: Density, box: Floats) -> bool:
    """A formula may have mass anywhere beyond."""
    low, high = box.T
    for _, mean, covariance in density.components:
        reach = np.sqrt(2 * NEGLIGIBLE_LOG * covariance.diagonal())  # to where its density no longer matters
        if not ((low < mean - reach) & (mean + reach < high)).all():
            return False
    return bool(density.components)


def _segments(box: Floats) -> Floats:
    """Of many sizes, as (points, segments, states). Four evenly spaced points on each give a third difference."""
    rng = np.random.default_rng(0)
    finite = np.nan_to_num(box, posinf=0, neginf=0)
    sizes = (np.ptp(finite, axis=1) + TINY) * WIDEST ** rng.uniform(-0.3, 1, (SEGMENTS, 1))
    starts, sides = sizes * rng.standard_normal((2, SEGMENTS, len(box)))
    points: Floats = finite.mean(1) + starts + np.linspace(0, 1, 4)[:, None, None] * sides
    return points


def _is_convex_polynomial(part: Coefficient, t: float, segments: Floats, degree: int) -> bool:
    x = segments.reshape(-1, segments.shape[2])
    values = part(t, x)
    values = np.broadcast_to(values, (len(x), *values.shape[1:])).reshape(*segments.shape[:2], -1)
    slack = ROUND_OFF * abs(values).max(0)
    is_convex = (np.diff(values, 2, axis=0) >= -slack).all()
    has_degree = (abs(np.diff(values, degree + 1, axis=0)) <= slack).all()
    return bool(is_convex and has_degree)
