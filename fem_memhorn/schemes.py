"""Which scheme solves which problem."""

import dataclasses
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from fem_memhorn.checks.end_densities import seam_warnings, state_with_no_variance, unit_warnings
from fem_memhorn.errors import InputError
from fem_memhorn.fem.limits import has_limits, why_edges_cannot_limit
from fem_memhorn.fem.scheme import AS_A_COST, MeshScheme
from fem_memhorn.frames.clouds import find_cloud
from fem_memhorn.frames.scheme import FrameScheme
from fem_memhorn.frames.survey import space_of
from fem_memhorn.geometry.lattice import lattice_simplices
from fem_memhorn.model.domain import Box
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.parallel import on_root
from fem_memhorn.planning.survey import singular_place
from fem_memhorn.recursion.discretisation import Scheme

MESH_STATES = (2, 3)
CLEARANCE = 3.0  # standard deviations, beyond which about a thousandth of the mass lies


def choose_scheme(
    comm: MPI.Comm, problem: Problem, settings: Settings, say: Callable[[str], None], keep_mesh: bool = False
) -> Scheme:
    """A mesh for two or three states inside walls with noise in every direction, and otherwise a moving frame.

    With three states no affordable mesh is free of upwinding, so a frame also takes a box whose walls are out of
    the way, unless the settings speak of a mesh or the solve goes on from one.
    """
    warnings = on_root(comm, lambda: _read_densities(problem, say))
    scheme: Scheme
    if on_root(comm, lambda: _needs_frame(problem)):
        warnings += on_root(comm, lambda: _check_ends(problem))
        scheme = FrameScheme(comm, problem, settings)
    else:
        scheme = MeshScheme(comm, problem, settings, say)
        is_open = not (keep_mesh or settings.plain or settings.mesh_size is not None)
        if is_open and len(problem.states) == 3 and isinstance(problem.domain, Box) and not problem.domain.holes:
            frame = FrameScheme(comm, problem, settings)
            scheme = frame if frame.keeps_from_walls(CLEARANCE) else scheme
    scheme.traits = dataclasses.replace(scheme.traits, warnings=warnings + scheme.traits.warnings)
    return scheme


def _read_densities(problem: Problem, say: Callable[[str], None]) -> list[str]:
    warnings = []
    for density in (problem.initial, problem.target):
        if density is not None:
            for note in density.notes:
                say(note)
            warnings += density.warnings
    return warnings


def _check_ends(problem: Problem) -> list[str]:
    """Warnings about the densities on rings and toward open sides. A hard target at no finite cost is refused."""
    warnings, heavy = [], {}
    for density, states in ((problem.initial, list(range(len(problem.states)))), (problem.target, problem.seen)):
        space, names = space_of(problem).of(states), [problem.states[k] for k in states]
        if density is None or space.walls.all():
            continue
        if density.formula is None:
            warnings += unit_warnings(density, names, space)
            continue
        cloud = find_cloud(density, space)
        warnings += seam_warnings(density, names, space, cloud.points, cloud.weights)
        if (k := state_with_no_variance(density, space, cloud.points, cloud.weights)) is not None:
            heavy[density.key] = f"{density.key}: its tail is so heavy that '{names[k]}' has no variance"
    if list(heavy) == ["target"] and problem.penalty is None:
        raise InputError(
            f"{heavy['target']}, so reaching it has no finite cost; bound that state in domain.box, cut the tail "
            "off, or make the target soft with a penalty"
        )
    if "initial" in heavy:
        warnings.append(f"{heavy['initial']}; the cost leaves out the far tail, and the true cost may be infinite")
    return warnings


def _needs_frame(problem: Problem) -> bool:
    domain, n = problem.domain, len(problem.states)
    if not isinstance(domain, Box) or domain.holes:
        key = "domain.holes" if isinstance(domain, Box) else "domain.file"
        if n not in MESH_STATES:
            raise InputError(f"{key}: needs two or three states. {AS_A_COST}")
        if isinstance(domain, Box) and (problem.periodic or np.isinf(domain.bounds).any()):
            raise InputError(f"{key}: need a wall on every side of the box. {AS_A_COST}")
        return False
    if n not in MESH_STATES or problem.periodic or np.isinf(domain.bounds).any():
        return True
    outline = lattice_simplices(list(domain.bounds))
    if singular_place(problem, outline) is not None:
        return True
    return has_limits(problem) and why_edges_cannot_limit(problem, outline) is not None
