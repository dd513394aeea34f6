"""What a solve tells its user: the message for each status, and the summary."""

import dataclasses
import math
import platform
from importlib import metadata
from typing import Any

import dolfinx
from mpi4py import MPI
from petsc4py import PETSc

from fem_memhorn.checks.stability import contraction_ratio
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.state import State

WALL_SHARE = 0.1


def finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None


def summary(problem: Problem, status: str, evidence: Evidence, stability: dict[str, Any]) -> dict[str, Any]:
    goal, state, size, figures = evidence.goal, evidence.state, evidence.size, evidence.stage.figures
    found: dict[str, Any] = {
        "status": status,
        "message": "",
        "warnings": [],
        "cost": figures.cost if evidence.estimate is None else evidence.estimate.cost,
        "cost_error_estimate": state.levels[-1]["cost_error_estimate"],
        "terminal_error": None if problem.target is None else figures.error,
        "flown": evidence.flown,
        "epochs": len(state.records),
        "unknowns": size.unknowns,
        "steps": size.steps,
        "seconds": {"solve": state.seconds},
        "states": problem.states,
        "penalty": finite(state.penalty),
        "soft_target": not goal.hard,
        "channels_match": goal.traits.matched,
        "stability": stability | {"contraction_ratio": contraction_ratio(state.records)},
        "tradeoff": tradeoff(state),
        "levels": state.levels,
        "decisions": state.decisions,
        "settings": settings_table(goal.settings),
        "versions": versions(),
        "history": state.records,
    }
    found["message"] = message(status, found, goal.settings)
    found["warnings"] = goal.traits.warnings + warnings(found, goal.cost_tolerance(size))
    return found


def flight_line(flown: dict[str, Any]) -> str:
    return (
        f"flown: cost {flown['cost']:.5g} +/- {flown['cost_sampling_error']:.2g}, error {flown['terminal_error']:.3f} "
        f"(chance gives {flown['terminal_error_sampling_error']:.3f}): {'agrees' if flown['agrees'] else 'disagrees'}"
    )


def message(status: str, summary: dict[str, Any], settings: Settings) -> str:
    error, flown = summary["terminal_error"], summary["flown"]
    finer = "Raise solver.max_unknowns, or drop or refine solver.mesh_size and solver.steps."
    match status:
        case "converged":
            if error is None:
                return f"Cost {summary['cost']:.5g}, confirmed by flown particles."
            return f"Terminal error {error:.2g} at cost {summary['cost']:.5g}, confirmed by flown particles."
        case "target_not_reached":
            return (
                f"The terminal error stopped falling at {error:.3g}, above the tolerance {settings.tolerance:g}. "
                "This is the best policy found; `tradeoff` lists cost against error. To get nearer, enlarge the "
                "domain, lengthen the horizon, widen the target, lower the noise on states without an input, or "
                "add an input. To accept a miss, set target.penalty."
            )
        case "particles_disagree":
            return (
                f"Do not trust this policy. Flown particles cost {flown['cost']:.5g} against the solver's "
                f"{summary['cost']:.5g}, and end {flown['distance_from_solver']:.3f} from the solver's density "
                f"(allowed: {flown['distance_allowed']:.3f}). The grid is too coarse. {finer}"
            )
        case "unresolved":
            return (
                f"Flown particles agree with the solver, but the cost {summary['cost']:.5g} has an estimated error of "
                f"{summary['cost_error_estimate']:.0%}, so the policy may be far from optimal. {finer}"
            )
        case "max_epochs":
            return (
                f"Stopped at the limit of {settings.epoch_limit} epochs with terminal error {error or 0:.3g}. "
                "Raise solver.max_epochs and resume."
            )
        case "interrupted":
            return "Stopped on request. The checkpoint is saved: resume to go on."
    cause = next((f" Last failure: {r['failure']}." for r in summary["history"][:-10:-1] if "failure" in r), "")
    step = " Lower solver.lambda, or leave it out." * (settings.lambda_ is not None)
    return (
        f"The recursion stopped making headway at terminal error {error or 0:.3g}.{cause}{step} {finer} "
        "A lower target.penalty or a larger solver.tolerance is easier to meet."
    )


def warnings(summary: dict[str, Any], cost_tolerance: float) -> list[str]:
    found, flown, estimate = [], summary["flown"], summary["cost_error_estimate"]
    if flown and flown["touched_outer_walls"] > WALL_SHARE:
        found.append(
            f"{flown['touched_outer_walls']:.0%} of the particles touch the outer walls, so the answer depends "
            "on the domain; enlarge it unless the walls are real"
        )
    if summary["status"] == "converged" and estimate is not None and estimate > cost_tolerance:
        found.append(
            f"the cost's estimated error is {estimate:.2%}, above solver.cost_tolerance = {cost_tolerance:g}, "
            "and the settings allow no finer grid"
        )
    return found


def tradeoff(state: State) -> list[dict[str, Any]]:
    return [
        {"penalty": finite(s.penalty), "cost": s.cost, "terminal_error": s.terminal_error, "unknowns": s.unknowns}
        for s in state.stages
    ]


def settings_table(settings: Settings) -> dict[str, Any]:
    table = {field.name.rstrip("_"): getattr(settings, field.name) for field in dataclasses.fields(settings)}
    return table | {"petsc_options": {name: str(value) for name, value in settings.petsc_options.items()}}


def versions() -> dict[str, str]:
    found = {
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().rstrip("\0").splitlines()[0].split()),
    }
    for name in ("fem-memhorn", "gmsh", "numpy", "scipy", "numba"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found
