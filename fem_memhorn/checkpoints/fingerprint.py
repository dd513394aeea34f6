"""Recognising a problem again by its values at fixed points, which works for functions too."""

from typing import Any

import numpy as np

from fem_memhorn.model import Density, Problem, Settings
from fem_memhorn.recursion.discretisation import Scheme
from fem_memhorn.runtime.arrays import Floats

SETTINGS = ("mesh_size", "steps", "lambda_", "acceleration", "hilbert_tolerance")


def fingerprint(problem: Problem, settings: Settings, scheme: Scheme, probes: Floats) -> dict[str, Any]:
    """Numbers for each key, in the order in which a difference is best reported."""
    t0, t1 = problem.horizon
    times = t0 + (t1 - t0) * np.array([0, 0.137, 0.309, 0.5, 0.618, 0.854, 1])
    marks: dict[str, Any] = {"states": np.array(problem.states), "horizon": np.array(problem.horizon)}
    marks |= scheme.domain_marks(probes)
    if not marks["domain"].size:  # the probes are not in this domain
        return marks
    for part in (problem.drift, problem.input, problem.noise, problem.state_cost):
        marks[part.key] = np.array([_digest(part(t, probes), len(probes)) for t in times])
    marks["control_weight"] = problem.control_weight(problem.input(t0, probes).shape[2])
    marks["initial"] = _density_mark(problem.initial, probes)
    marks |= _objective_marks(problem, probes) | _crowd_marks(problem, probes, times)
    marks |= {"target.penalty": np.array(problem.penalty or 0.0), "target.floor": np.array(problem.floor)}
    return marks | {f"solver.{name.rstrip('_')}": np.array(str(getattr(settings, name))) for name in SETTINGS}


def first_difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    for key in current | stored:
        ours, theirs = current.get(key), stored.get(key)
        if ours is None or theirs is None or theirs.shape != ours.shape:
            return key
        if ours.dtype.kind == "U":
            if (ours != theirs).any():
                return key
        elif (abs(ours - theirs) > 1e-7 * abs(theirs).max(initial=0)).any():
            return key
    return None


def _objective_marks(problem: Problem, probes: Floats) -> dict[str, Any]:
    """A key that is not in use has no mark, as in checkpoints from before it existed."""
    marks: dict[str, Any] = {}
    if problem.input_limits is not None:
        marks["input_limits"] = np.array([f"{limit:.7g}" for limit in problem.input_limits.flat])
    if problem.terminal_cost is not None:
        marks["terminal_cost"] = _digest(problem.terminal_cost(problem.horizon[1], probes), len(probes))
    if problem.target is not None:
        if problem.observed != list(range(len(problem.states))):
            marks["target.states"] = np.array([problem.states[k] for k in problem.observed])
        marks["target"] = _density_mark(problem.target, probes[:, problem.observed])
    if problem.initial.weights is not None:
        marks["initial.weights"] = _weighted_moments(problem.initial)
    if problem.target is not None and problem.target.weights is not None:
        marks["target.weights"] = _weighted_moments(problem.target)
    if problem.waypoints:
        marks["waypoints"] = np.array(
            [f"{part.time:.12g} {part.observed} {part.penalty}" for part in problem.waypoints]
        )
    for k, part in enumerate(problem.waypoints):  # their order in the user's list does not matter
        if part.cost is not None:
            marks[f"the cost of waypoint {k + 1}"] = _digest(part.cost(part.time, probes), len(probes))
        if part.target is not None:
            marks[f"the density of waypoint {k + 1}"] = _density_mark(part.target, probes[:, part.observed])
            if part.target.weights is not None:
                marks[f"the weights of waypoint {k + 1}"] = _weighted_moments(part.target)
    return marks


def _crowd_marks(problem: Problem, probes: Floats, times: Floats) -> dict[str, Any]:
    if (crowd := problem.crowd) is None:
        return {}
    local, pairs = np.c_[probes, np.geomspace(1e-3, 10, len(probes))], np.c_[probes, np.roll(probes, 7, 0)]
    terms = [(crowd.cost, local), (crowd.pair_cost, pairs), (crowd.pair_drift, pairs)]
    return {part.key: np.array([_digest(part(t, x), len(x)) for t in times]) for part, x in terms if part is not None}


def _weighted_moments(density: Density) -> Floats:
    unit = (density.points - density.points.mean(0)) / density.points.std(0)
    return np.average(np.c_[unit, unit**2], axis=0, weights=density.weights)


def _digest(values: Any, count: int) -> Any:
    """A few weighted sums for each entry, with its largest size to give them a scale."""
    columns = np.broadcast_to(values, (count, *values.shape[1:])).reshape(count, -1)
    mixing = np.sin(np.outer([1, 2, 3], np.arange(count) ** 2)) / np.sqrt(count)
    return np.vstack([mixing @ columns, abs(columns).max(0)])


def _density_mark(density: Density, probes: Any) -> Any:
    points = density.points
    if len(points):  # the fitted mixture may differ between library versions; the samples do not
        return np.vstack([points.mean(0), points.std(0), points.min(0), points.max(0)])
    values = density(probes)
    return _digest(values / (values.max() or 1), len(probes))
