"""The summary of a solve."""

import dataclasses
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
from fem_memhorn.supervision.state import State, finite
from fem_memhorn.supervision.supervisor import Result
from fem_memhorn.supervision.terms import Status


def summary(problem: Problem, result: Result, stability: dict[str, Any]) -> dict[str, Any]:
    status = result.status
    state = result.state
    evidence = result.evidence
    request = evidence.request
    challenge = state.findings.challenge
    has_target = problem.target is not None
    found: dict[str, Any] = {
        "status": status,
        "message": "",
        "warnings": [],
        "cost": evidence.cost,
        "cost_error_estimate": state.levels[-1]["cost_error_estimate"],
        "cost_error_parts": error_parts(evidence),
        "terminal_error": evidence.phase.figures.errors[-1] if has_target else None,
        "target_distance": distance_from_target(result.answer.densities()) if has_target else None,
        "waypoints": [_waypoint(problem, result, k) for k in range(len(problem.waypoints))],
        "miss_cause": evidence.miss_cause if status is Status.TARGET_NOT_REACHED else None,
        "flown": evidence.flown,
        "search": None if challenge is None else challenge.report,
        "epochs": len(state.records),
        "unknowns": evidence.size.unknowns,
        "steps": evidence.size.steps,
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
    waypoint = problem.waypoints[k]
    has_target = waypoint.target is not None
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
    reported = evidence.accuracy.reported
    if reported is None or not reported.is_complete:
        return None
    scale = evidence.request.cost_scale(evidence.cost)
    return {name: error / scale for name, error in dataclasses.asdict(reported).items() if name != "cost"}


def tradeoff(state: State) -> list[dict[str, Any]]:
    return [
        {
            "penalty": finite(phase.penalty),
            "cost": phase.cost,
            "terminal_error": phase.terminal_error,
            "unknowns": phase.unknowns,
        }
        for phase in state.phases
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
