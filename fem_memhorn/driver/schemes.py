"""Which scheme solves which problem."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from fem_memhorn.errors import InputError
from fem_memhorn.frame.scheme import FrameScheme
from fem_memhorn.mesh.geometry.mesh import lattice_simplices
from fem_memhorn.mesh.operator.limits import has_limits, why_edges_cannot_limit
from fem_memhorn.mesh.planning.survey import singular_place
from fem_memhorn.mesh.scheme import MeshScheme
from fem_memhorn.model import Box, Problem, Settings
from fem_memhorn.recursion.discretisation import Scheme
from fem_memhorn.runtime.parallel import on_root

MESH_STATES = (2, 3)
AS_A_COST = "Describe each obstacle by a high state_cost in its place, such as 500*(hypot(x, y) < 0.3)"
CLEARANCE = 3.0  # standard deviations, beyond which about a thousandth of the mass lies


def choose_scheme(
    comm: MPI.Comm, problem: Problem, settings: Settings, say: Callable[[str], None], keep_mesh: bool = False
) -> Scheme:
    """A mesh for two or three states inside walls with noise in every direction, and otherwise a moving frame.

    With three states no affordable mesh is free of upwinding, so a frame also takes a box whose walls are out of
    the way, unless the settings speak of a mesh or the solve goes on from one.
    """
    densities = [problem.initial, *(condition.target for condition in problem.conditions if condition.target)]
    for note in on_root(comm, lambda: [line for density in densities for line in density.notes]):
        say(note)
    if on_root(comm, lambda: _needs_frame(problem)):
        return FrameScheme(comm, problem, settings)
    scheme = MeshScheme(comm, problem, settings, say)
    is_open = not (keep_mesh or settings.plain or settings.mesh_size is not None)
    if is_open and len(problem.states) == 3 and isinstance(problem.domain, Box) and not problem.domain.holes:
        frame = FrameScheme(comm, problem, settings)
        return frame if frame.keeps_from_walls(CLEARANCE) else scheme
    return scheme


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
