"""What a solve says to its user, from its summary."""

from typing import Any

import numpy as np

from fem_memhorn.model import Box, Condition, Problem
from fem_memhorn.routes.search.convexity import has_idle_walls
from fem_memhorn.supervision.evidence import Evidence

WALL_SHARE = 0.1
ROUNDED = 0.01  # a smaller gap between the true distance and the one at the nodes is not worth a word
NOTABLE = 0.001  # of the cost
FINER = "Raise solver.max_unknowns, or drop or refine solver.mesh_size and solver.steps."

type Summary = dict[str, Any]


def flight_line(flown: dict[str, Any], has_target: bool) -> str:
    line = f"flown: cost {flown['cost']:.5g} +/- {flown['cost_sampling_error']:.2g}"
    if has_target:
        line += f", error {flown['terminal_error']:.3f} (chance gives {flown['terminal_error_sampling_error']:.3f})"
    if errors := [part["terminal_error"] for part in flown.get("waypoints", []) if part]:
        line += f", at most {max(errors):.3f} at the waypoints"
    return f"{line}: {'agrees' if flown['agrees'] else 'disagrees'}"


def message(problem: Problem, summary: Summary, evidence: Evidence) -> str:
    error, flown, settings = summary["terminal_error"], summary["flown"], evidence.request.settings
    at_error = "" if error is None else f" at terminal error {error:.3g}"
    match summary["status"]:
        case "converged":
            return " ".join(filter(None, [_success(summary, evidence), _beyond(summary), _idle_walls(problem, flown)]))
        case "target_not_reached":
            return _miss(problem, summary, evidence)
        case "particles_disagree":
            return (
                f"Do not trust this policy. {_disagreement(problem, flown, evidence)} The grid is too coarse. {FINER}"
            )
        case "unresolved":
            return (
                f"Flown particles agree with the solver, but the cost {summary['cost']:.5g} has an estimated error of "
                f"{evidence.reported_error:.0%}, so the policy may be far from optimal. {_beyond(summary)} {FINER}"
            ).replace("  ", " ")
        case "max_epochs":
            return (
                f"Stopped at the limit of {settings.epoch_limit} epochs{at_error}. Raise solver.max_epochs and resume."
            )
        case "max_seconds":
            return (
                f"Stopped at the limit of {settings.max_seconds:g} seconds{at_error}, with the best result so far"
                f"{_short_flight(flown, error is not None)}. Raise solver.max_seconds and resume."
            )
        case "interrupted":
            return "Stopped on request. The checkpoint is saved: resume to go on."
    cause = next((f" Last failure: {r['failure']}." for r in summary["history"][:-10:-1] if "failure" in r), "")
    step = " Lower solver.lambda, or leave it out." * (settings.lambda_ is not None)
    easier = " A lower target.penalty or a larger solver.tolerance is easier to meet." * (error is not None)
    if evidence.ending == "stalled":
        return (
            f"The sweeps failed on every later grid, so this is the result of an earlier one{at_error}, which no "
            f"particles have checked.{cause} S is likely steeper than any grid resolves: add noise, smooth the "
            "costs' edges, or raise control_weight."
        )
    return f"The recursion stopped making headway{at_error}.{cause}{step} {FINER}{easier}"


def warnings(summary: Summary, evidence: Evidence) -> list[str]:
    found, flown = [], summary["flown"]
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
    estimate, tolerance = summary["cost_error_estimate"], evidence.request.cost_tolerance(evidence.size)
    is_unestimated = summary["status"] == "converged" and estimate is None
    if is_unestimated and abs(flown["optimum"] - summary["cost"]) > flown["optimum_allowed_difference"]:
        found.append(
            f"flown particles put the optimal cost near {flown['optimum']:.3g}, not {summary['cost']:.3g}; "
            "drop or refine solver.mesh_size and solver.steps"
        )
    if summary["status"] == "converged" and estimate is not None and estimate > tolerance:
        is_grids = (evidence.relative_error or 0) > tolerance
        found.append(
            f"the cost's estimated error is {estimate:.2%}, above solver.cost_tolerance = {tolerance:g}, "
            + (
                "and no grid that the settings allow would meet it"
                if is_grids
                else "because of what lies beyond the frame"
            )
        )
    return found


def _short_flight(flown: dict[str, Any] | None, has_target: bool) -> str:
    if flown is None:
        return ", which no particles have checked"
    text = f". Under its policy, flown particles cost {flown['cost']:.5g}"
    if has_target:
        text += f" and end {flown['terminal_error']:.2g} from the target"
    return text


def _success(summary: Summary, evidence: Evidence) -> str:
    error, distance, estimate = summary["terminal_error"], summary["target_distance"], summary["cost_error_estimate"]
    cost = f"{summary['cost']:.5g}" + ("" if estimate is None else f" +/- {100 * estimate:.2g}%")
    text = f"Cost {cost}" if error is None else f"Terminal error {error:.2g} at cost {cost}"
    text += ", confirmed by flown particles."
    if errors := [part["error"] for part in summary["waypoints"] if part["error"] is not None]:
        text += f" The largest error at a waypoint is {max(errors):.2g}."
    if error is not None and distance > error + ROUNDED:
        text += f" Between the nodes the density is {distance:.2g} from the true target."
    tolerance = evidence.request.cost_tolerance(evidence.size)
    if estimate is None:
        return f"{text} The grids that the settings allow give no estimate of the cost's error."
    if estimate > tolerance:
        is_grids = (evidence.relative_error or 0) > tolerance
        return f"{text} The cost misses its tolerance of {100 * tolerance:.2g}%." + f" {FINER}" * is_grids
    return text


def _idle_walls(problem: Problem, flown: dict[str, Any]) -> str:
    domain = problem.domain
    is_plain_box = isinstance(domain, Box) and not (domain.holes or problem.periodic) and _has_walls(problem)
    if not (isinstance(domain, Box) and is_plain_box) or flown["touched_outer_walls"]:
        return ""
    if not has_idle_walls(problem, domain.bounds):
        return ""
    return "No particle touched a wall, and nothing beyond could do better: leaving the domain out is faster."


def _beyond(summary: Summary) -> str:
    """What the search beyond a frame has found."""
    search = summary["search"]
    if search is None:
        return ""
    saving, tails = (search[key] / max(abs(summary["cost"]), 1e-300) for key in ("saving", "tails"))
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
    tolerance, errors = evidence.request.settings.tolerance, evidence.phase.figures.errors
    hard = [(error, part) for error, part in zip(errors, problem.conditions, strict=True) if part.is_hard]
    if not any(error > tolerance for error, _ in hard):
        return f"The crowd's field or a soft density did not settle to the tolerance {tolerance:g}. {FINER}"
    (most, worst), *others = sorted(hard, key=lambda pair: -pair[0])
    error = f"{most:.3g}, above the tolerance {tolerance:g}"
    if also := [_name(part) for own, part in others if own > max(tolerance, most / 2)]:
        error += f" (as at {', '.join(also)})"
    what = "terminal error" if worst.key == "target" else f"error at {_name(worst)}"
    best = "This is the best policy found; `tradeoff` lists cost against error."
    if summary["miss_cause"] == "hilbert_tolerance":
        return f"The Hilbert test passed while the {what} was {error}. Lower solver.hilbert_tolerance, or leave it out."
    if summary["miss_cause"] == "unresolved":
        return (
            f"The {what} is {error}, and no allowed grid resolved a higher penalty. "
            f"So the target may yet be within reach. {best} {FINER}"
        )
    limits = ""
    if problem.input_limits is not None:
        share = np.sum(summary["flown"]["share_at_limits"], axis=1).max()
        limits = f" The input_limits are a likely cause: an input is at its limit for {share:.0%} of the time."
    return (
        f"The {what} stopped falling at {error}, and a finer grid would not help.{limits} {best} "
        f"To get nearer, {'widen the limits, ' * bool(limits)}{'enlarge the domain, ' * _has_walls(problem)}"
        "lengthen the horizon, widen the target, lower the noise on states without an input, or add an input. "
        f"To accept a miss, set {worst.key}.penalty."
    )


def _name(condition: Condition) -> str:
    return "the target" if condition.key == "target" else f"{condition.key} (t = {condition.time:g})"


def _has_walls(problem: Problem) -> bool:
    domain = problem.domain
    return not isinstance(domain, Box) or bool(np.isfinite(np.delete(domain.bounds, problem.periodic, 0)).any())


def _disagreement(problem: Problem, flown: dict[str, Any], evidence: Evidence) -> str:
    prediction = evidence.prediction
    for waypoint, own in zip(problem.waypoints, flown.get("waypoints", []), strict=True):
        if own and (distance := own["distance_from_solver"]) > (allowed := own["distance_allowed"]):
            return f"At {_name(waypoint)} particles are {distance:.3f} from the solver's density, not {allowed:.3f}."
    if flown["distance_from_solver"] > flown["distance_allowed"]:
        distance, allowed = flown["distance_from_solver"], flown["distance_allowed"]
        return f"Flown particles end {distance:.3f} from the solver's density (allowed: {allowed:.3f})."
    if abs(flown["cost"] - prediction.cost) > flown["cost_allowed_difference"]:
        return f"Flown particles cost {flown['cost']:.5g} against the solver's {prediction.cost:.5g}."
    return (
        f"Flown particles put the optimal cost at {flown['optimum']:.5g} against the solver's {prediction.optimum:.5g}."
    )
