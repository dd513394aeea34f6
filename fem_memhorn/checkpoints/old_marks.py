"""How checkpoints before version 6 recognise their problem: by its values at seven times and a few points."""

from typing import Any

import numpy as np

from fem_memhorn.model import Density, Problem, Reads, Settings, Term
from fem_memhorn.recursion.discretisation import Scheme
from fem_memhorn.runtime.arrays import Floats

SETTINGS = ("mesh_size", "steps", "lambda_", "acceleration", "hilbert_tolerance")
STORED_EXACTLY = ("horizon", "control_weight", "target.penalty", "target.floor")
SAME_MARK = 1e-7  # of its size, for one that was computed
OTHER_FACETS = 0.003  # and for one of a solid's


def with_older_facets(stored: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """Rounded solids had smaller facets then, so their volume and place are the same only nearly."""
    keys = ("domain", "domain bounds")
    is_solid = stored["domain"].shape == current["domain"].shape == (4,)
    if is_solid and all(
        np.allclose(stored[key], current[key], atol=OTHER_FACETS * np.ptp(stored[key])) for key in keys
    ):
        return current | {key: stored[key] for key in keys}
    return current


def term_names(problem: Problem) -> dict[str, Term]:
    """Waypoints are numbered by time, since their order in the user's list does not matter."""
    names = {part.cost: f"the cost of waypoint {k + 1}" for k, part in enumerate(problem.waypoints)}
    return {names.get(term.coefficient, term.coefficient.key): term for term in problem.terms}


def old_marks(problem: Problem, settings: Settings, scheme: Scheme, probes: Floats) -> dict[str, Any]:
    """Numbers for each key, in the order in which a difference is best reported."""
    marks: dict[str, Any] = {"states": np.array(problem.states), "horizon": np.array(problem.horizon)}
    marks |= scheme.domain_marks(probes)
    if not marks["domain"].size:  # the probes are not in this domain
        return marks
    marks |= {name: _term_mark(term, problem.horizon, probes) for name, term in term_names(problem).items()}
    inputs = problem.input(problem.horizon[0], probes).shape[2]
    marks["control_weight"] = problem.control_weight(inputs)
    marks["initial"] = _density_mark(problem.initial, probes)
    marks |= _objective_marks(problem, probes)
    marks |= {"target.penalty": np.array(problem.penalty or 0.0), "target.floor": np.array(problem.floor)}
    return marks | {f"solver.{name.rstrip('_')}": np.array(str(getattr(settings, name))) for name in SETTINGS}


def first_different_mark(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    for key in current | stored:
        ours = current.get(key)
        theirs = stored.get(key)
        if ours is None or theirs is None or theirs.shape != ours.shape:
            return key
        if ours.dtype.kind == "U" or key in STORED_EXACTLY:
            if (ours != theirs).any():
                return key
        elif (abs(ours - theirs) > SAME_MARK * abs(theirs).max(initial=0)).any():
            return key
    return None


def _term_mark(term: Term, horizon: tuple[float, float], probes: Floats) -> Any:
    x = probes
    if term.reads is Reads.DENSITY:
        x = np.c_[probes, np.geomspace(1e-3, 10, len(probes))]
    elif term.reads is Reads.OTHER_AGENT:
        x = np.c_[probes, np.roll(probes, 7, 0)]
    if term.time is not None:
        return _digest(term.coefficient(term.time, x), len(x))
    t0, t1 = horizon
    times = t0 + (t1 - t0) * np.array([0, 0.137, 0.309, 0.5, 0.618, 0.854, 1])
    return np.array([_digest(term.coefficient(t, x), len(x)) for t in times])


def _objective_marks(problem: Problem, probes: Floats) -> dict[str, Any]:
    """A key that is not in use has no mark, as in checkpoints from before it existed."""
    marks: dict[str, Any] = {}
    if problem.input_limits is not None:
        marks["input_limits"] = np.array([f"{limit:.7g}" for limit in problem.input_limits.flat])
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
    for k, part in enumerate(problem.waypoints):
        if part.target is not None:
            marks[f"the density of waypoint {k + 1}"] = _density_mark(part.target, probes[:, part.observed])
            if part.target.weights is not None:
                marks[f"the weights of waypoint {k + 1}"] = _weighted_moments(part.target)
    return marks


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
