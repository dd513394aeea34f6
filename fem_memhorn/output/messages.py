"""What a solve says to its user, from its summary."""

from typing import Any

import numpy as np

from fem_memhorn.model import Box, Condition, Problem
from fem_memhorn.routes.search.convexity import has_idle_walls
from fem_memhorn.runtime.arrays import TINY
from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.state import Flown
from fem_memhorn.supervision.terms import MissCause, Status
from fem_memhorn.supervision.thresholds import UNSEEN_MASS

WALL_SHARE = 0.1  # of the particles: if more touch the outer walls, the walls shape the answer
NOTABLE = 0.001  # of the cost: a smaller saving or tail is not worth a word
FINER = "Raise solver.max_unknowns, or drop or refine solver.mesh_size and solver.steps."

type Summary = dict[str, Any]


def flight_line(flown: Flown, has_target: bool) -> str:
    line = f"flown: cost {flown['cost']:.5g} +/- {flown['cost_sampling_error']:.2g}"
    if has_target:
        line += f", error {flown['terminal_error']:.3f} (chance gives {flown['terminal_error_sampling_error']:.3f})"
    errors = [waypoint["terminal_error"] for waypoint in flown.get("waypoints", []) if waypoint]
    if errors:
        line += f", at most {max(errors):.3f} at the waypoints"
    return f"{line}: {'agrees' if flown['agrees'] else 'disagrees'}"


def message(problem: Problem, summary: Summary, evidence: Evidence) -> str:
    flown = summary["flown"]
    settings = evidence.request.settings
    error = summary["terminal_error"]
    at_error = "" if error is None else f" at terminal error {error:.3g}"
    match Status(summary["status"]):
        case Status.CONVERGED:
            return _sentences(_success(summary, evidence), _beyond(summary), _idle_walls(problem, flown))
        case Status.TARGET_NOT_REACHED:
            return _miss(problem, summary, evidence)
        case Status.PARTICLES_DISAGREE:
            disagreement = _disagreement(problem, flown, evidence)
            return f"Do not trust this policy. {disagreement} The grid is too coarse. {FINER}"
        case Status.UNRESOLVED:
            doubt = (
                f"Flown particles agree with the solver, but the cost {summary['cost']:.5g} has an estimated error of "
                f"{evidence.accuracy.reported_error:.0%}, so the policy may be far from optimal."
            )
            return _sentences(doubt, _beyond(summary), FINER)
        case Status.STALLED:
            return _stall(summary, evidence, at_error)
        case Status.MAX_EPOCHS:
            limit = settings.epoch_limit
            return f"Stopped at the limit of {limit} epochs{at_error}. Raise solver.max_epochs and resume."
        case Status.MAX_SECONDS:
            return (
                f"Stopped at the limit of {settings.max_seconds:g} seconds{at_error}, with the best result so far"
                f"{_short_flight(flown, error is not None)}. Raise solver.max_seconds and resume."
            )
        case Status.INTERRUPTED:
            return "Stopped on request. The checkpoint is saved: resume to go on."


def warnings(summary: Summary, evidence: Evidence) -> list[str]:
    found = []
    flown = summary["flown"]
    if flown and flown["touched_outer_walls"] > WALL_SHARE:
        found.append(
            f"{flown['touched_outer_walls']:.0%} of the particles touch the outer walls, so the answer depends "
            "on the domain; enlarge it unless the walls are real"
        )
    if flown and flown["agrees"] and flown.get("distance_from_solver", 0) > flown.get("distance_allowed", 0):
        found.append(
            f"flown particles end {flown['distance_from_solver']:.2g} from the solver's density, which the grid does "
            "not resolve; they confirm the cost, but use simulate to see where the mass goes"
        )
    if summary["status"] != Status.CONVERGED:
        return found
    estimate = summary["cost_error_estimate"]
    tolerance = evidence.request.cost_tolerance(evidence.size)
    if estimate is None and abs(flown["optimum"] - summary["cost"]) > flown["optimum_allowed_difference"]:
        found.append(
            f"flown particles put the optimal cost near {flown['optimum']:.3g}, not {summary['cost']:.3g}; "
            "drop or refine solver.mesh_size and solver.steps"
        )
    shape_gap = summary["levels"][-1]["shape_gap"]
    if estimate is None and shape_gap > tolerance:
        found.append(
            f"{shape_gap:.1%} of the mass lies where the mesh differs from the shape that was drawn, which changes "
            "the cost; give the curved walls smaller cells"
        )
    if estimate is not None and estimate > tolerance:
        cause = "and no grid that the settings allow would meet it"
        if evidence.accuracy.meets_tolerance:
            cause = "because of what lies beyond the frame"
            if not evidence.size.is_partial:
                cause = "because the mesh's flat facets differ from the domain's curved walls"
        found.append(
            f"the cost's estimated error is {estimate:.2%}, above solver.cost_tolerance = {tolerance:g}, {cause}"
        )
    return found


def _sentences(*sentences: str) -> str:
    return " ".join(sentence for sentence in sentences if sentence)


def _short_flight(flown: Flown | None, has_target: bool) -> str:
    if flown is None:
        return ", which no particles have checked"
    text = f". Under its policy, flown particles cost {flown['cost']:.5g}"
    if has_target:
        chance = flown["terminal_error_sampling_error"]
        text += f" and end {flown['terminal_error']:.2g} from the target, where chance alone gives {chance:.2g}"
    return text


def _stall(summary: Summary, evidence: Evidence, at_error: str) -> str:
    records = evidence.state.phase_records or summary["history"]  # there are none after going back
    failures = [record["failure"] for record in records if "failure" in record]
    cause = f" Last failure: {failures[-1]}." if failures else ""
    if summary["flown"] is None:
        return (
            f"The sweeps failed on every later grid, so this is the result of an earlier one{at_error}, which no "
            f"particles have checked.{cause} S is likely steeper than any grid resolves: add noise, smooth the "
            "costs' edges, or raise control_weight."
        )
    text = f"The recursion stopped making headway{at_error}.{cause}"
    if evidence.request.settings.lambda_ is not None:
        text += " Lower solver.lambda, or leave it out."
    text += f" {FINER}"
    if summary["terminal_error"] is not None:
        text += " A lower target.penalty or a larger solver.tolerance is easier to meet."
    return text


def _success(summary: Summary, evidence: Evidence) -> str:
    error = summary["terminal_error"]
    distance = summary["target_distance"]
    estimate = summary["cost_error_estimate"]
    cost = f"{summary['cost']:.5g}"
    if estimate is not None:
        cost += f" +/- {100 * estimate:.2g}%"
    text = f"Cost {cost}" if error is None else f"Terminal error {error:.2g} at cost {cost}"
    text += ", confirmed by flown particles."
    errors = [waypoint["error"] for waypoint in summary["waypoints"] if waypoint["error"] is not None]
    if errors:
        text += f" The largest error at a waypoint is {max(errors):.2g}."
    if error is not None and distance > error + UNSEEN_MASS:
        text += f" Between the nodes the density is {distance:.2g} from the true target."
    if estimate is None:
        return f"{text} The grids that the settings allow give no estimate of the cost's error."
    tolerance = evidence.request.cost_tolerance(evidence.size)
    if estimate > tolerance:
        text += f" The cost misses its tolerance of {100 * tolerance:.2g}%."
        if not evidence.accuracy.meets_tolerance:
            text += f" {FINER}"
    return text


def _idle_walls(problem: Problem, flown: Flown) -> str:
    domain = problem.domain
    if not isinstance(domain, Box) or domain.holes or problem.periodic or not _has_walls(problem):
        return ""
    if flown["touched_outer_walls"] or not has_idle_walls(problem, domain.bounds):
        return ""
    return "No particle touched a wall, and nothing beyond could do better: leaving the domain out is faster."


def _beyond(summary: Summary) -> str:
    """What the search beyond a frame has found."""
    search = summary["search"]
    if search is None:
        return ""
    scale = max(abs(summary["cost"]), TINY)
    saving = search["saving"] / scale
    tails = search["tails"] / scale
    text = "A wider search found no better route."
    if saving > NOTABLE:
        text = (
            f"Another route, which the frame does not hold, would save about {100 * saving:.2g}% of the cost. "
            "That is counted in the error; a higher solver.max_unknowns may make room for it."
        )
    if abs(tails) > NOTABLE:
        text += f" Long tails, which the policy does not serve in full, make up {100 * tails:.2g}% of the cost."
    return text


def _miss(problem: Problem, summary: Summary, evidence: Evidence) -> str:
    tolerance = evidence.request.settings.tolerance
    errors = zip(evidence.phase.figures.errors, problem.conditions, strict=True)
    missed = [(error, condition) for error, condition in errors if condition.is_hard and error > tolerance]
    if not missed:
        return f"The crowd's field or a soft density did not settle to the tolerance {tolerance:g}. {FINER}"
    missed.sort(key=lambda pair: -pair[0])
    largest, worst = missed[0]
    what = "terminal error" if worst.key == "target" else f"error at {_name(worst)}"
    amount = f"{largest:.3g}, above the tolerance {tolerance:g}"
    nearly_as_bad = [_name(condition) for error, condition in missed[1:] if error > largest / 2]
    if nearly_as_bad:
        amount += f" (as at {', '.join(nearly_as_bad)})"

    best = "This is the best policy found; `tradeoff` lists cost against error."
    match evidence.miss_cause:
        case MissCause.HILBERT_TOLERANCE:
            return (
                f"The Hilbert test passed while the {what} was {amount}. "
                "Lower solver.hilbert_tolerance, or leave it out."
            )
        case MissCause.UNRESOLVED:
            return (
                f"The {what} is {amount}, and no allowed grid resolved a higher penalty. "
                f"So the target may yet be within reach. {best} {FINER}"
            )
        case MissCause.STALLED:
            return _sentences(
                f"The {what} stopped falling at {amount}, and a finer grid would not help.",
                _time_at_limits(problem, summary["flown"]),
                best,
                _ways_to_get_nearer(problem),
                f"To accept a miss, set {worst.key}.penalty.",
            )


def _time_at_limits(problem: Problem, flown: Flown) -> str:
    if problem.input_limits is None:
        return ""
    share = np.sum(flown["share_at_limits"], axis=1).max()
    return f"The input_limits are a likely cause: an input is at its limit for {share:.0%} of the time."


def _ways_to_get_nearer(problem: Problem) -> str:
    ways = []
    if problem.input_limits is not None:
        ways.append("widen the limits")
    if _has_walls(problem):
        ways.append("enlarge the domain")
    ways += ["lengthen the horizon", "widen the target", "lower the noise on states without an input"]
    return f"To get nearer, {', '.join(ways)}, or add an input."


def _name(condition: Condition) -> str:
    return "the target" if condition.key == "target" else f"{condition.key} (t = {condition.time:g})"


def _has_walls(problem: Problem) -> bool:
    domain = problem.domain
    return not isinstance(domain, Box) or bool(np.isfinite(np.delete(domain.bounds, problem.periodic, 0)).any())


def _disagreement(problem: Problem, flown: Flown, evidence: Evidence) -> str:
    for waypoint, own in zip(problem.waypoints, flown.get("waypoints", []), strict=True):
        if own and own["distance_from_solver"] > own["distance_allowed"]:
            return (
                f"At {_name(waypoint)} particles are {own['distance_from_solver']:.3f} from the solver's density, "
                f"not {own['distance_allowed']:.3f}."
            )
    if flown["distance_from_solver"] > flown["distance_allowed"]:
        return (
            f"Flown particles end {flown['distance_from_solver']:.3f} from the solver's density "
            f"(allowed: {flown['distance_allowed']:.3f})."
        )
    prediction = evidence.prediction
    if abs(flown["cost"] - prediction.cost) > flown["cost_allowed_difference"]:
        return f"Flown particles cost {flown['cost']:.5g} against the solver's {prediction.cost:.5g}."
    return (
        f"Flown particles put the optimal cost at {flown['optimum']:.5g} against the solver's {prediction.optimum:.5g}."
    )
