"""The summary of a solve."""

import dataclasses
import math
import platform
from importlib import metadata
from typing import Any

import dolfinx
from mpi4py import MPI
from petsc4py import PETSc

from fem_memhorn import __version__
from fem_memhorn.checks.arrival import distance_from_target
from fem_memhorn.checks.crowding import crowd_warnings
from fem_memhorn.checks.stability import contraction_ratio
from fem_memhorn.model import Problem, Settings
from fem_memhorn.output.messages import message, warnings
from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.state import State
from fem_memhorn.supervision.supervisor import Result


def finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None


def summary(problem: Problem, result: Result, stability: dict[str, Any]) -> dict[str, Any]:
    status, evidence, has_target = result.status, result.evidence, problem.target is not None
    request, state, size, figures = evidence.request, result.state, evidence.size, evidence.phase.figures
    found: dict[str, Any] = {
        "status": status,
        "message": "",
        "warnings": [],
        "cost": evidence.cost,
        "cost_error_estimate": state.levels[-1]["cost_error_estimate"],
        "cost_error_parts": error_parts(evidence),
        "terminal_error": figures.errors[-1] if has_target else None,
        "target_distance": distance_from_target(result.answer.densities()) if has_target else None,
        "waypoints": [_waypoint(problem, result, k) for k in range(len(problem.waypoints))],
        "miss_cause": evidence.miss_cause if status == "target_not_reached" else None,
        "flown": evidence.flown,
        "search": evidence.challenge and evidence.challenge.report,
        "epochs": len(state.records),
        "unknowns": size.unknowns,
        "steps": size.steps,
        "seconds": {"solve": state.seconds},
        "states": problem.states,
        "penalty": finite(state.penalty),
        "soft_target": problem.penalty is not None,
        "channels_match": request.traits.matched,
        "stability": stability | {"contraction_ratio": contraction_ratio(state.records)},
        "tradeoff": tradeoff(state),
        "levels": state.levels,
        "decisions": state.decisions,
        "settings": settings_table(request.settings),
        "versions": versions(),
        "history": state.records,
    }
    found["message"] = message(problem, found, evidence)
    found["warnings"] = (
        request.traits.warnings + crowd_warnings(problem, result.answer, status) + warnings(found, evidence)
    )
    return found


def _waypoint(problem: Problem, result: Result, k: int) -> dict[str, Any]:
    waypoint, has_target = problem.waypoints[k], problem.waypoints[k].target is not None
    return {
        "key": waypoint.key,
        "time": waypoint.time,
        "states": [problem.states[state] for state in sorted(waypoint.observed)],
        "penalty": waypoint.penalty,
        "error": result.evidence.phase.figures.errors[k] if has_target else None,
        "distance": distance_from_target(result.answer.densities(k)) if has_target else None,
    }


def error_parts(evidence: Evidence) -> dict[str, float] | None:
    """Their squares sum to that of `cost_error_estimate`."""
    if evidence.reported is None or not evidence.reported.is_complete:
        return None
    parts, scale = dataclasses.asdict(evidence.reported), evidence.request.cost_scale(evidence.cost)
    return {name: error / scale for name, error in parts.items() if name != "cost"}


def tradeoff(state: State) -> list[dict[str, Any]]:
    return [
        {"penalty": finite(s.penalty), "cost": s.cost, "terminal_error": s.terminal_error, "unknowns": s.unknowns}
        for s in state.phases
    ]


def settings_table(settings: Settings) -> dict[str, Any]:
    table = {field.name.rstrip("_"): getattr(settings, field.name) for field in dataclasses.fields(settings)}
    return table | {"petsc_options": {name: str(value) for name, value in settings.petsc_options.items()}}


def versions() -> dict[str, str]:
    found = {
        "fem-memhorn": __version__,  # an editable install's metadata goes stale
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().rstrip("\0").splitlines()[0].split()),
    }
    for name in ("gmsh", "numpy", "scipy", "numba"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found
