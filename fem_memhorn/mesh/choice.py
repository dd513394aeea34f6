"""Which problems a mesh solves."""

from collections.abc import Callable

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.mesh.geometry.mesh import lattice_simplices
from fem_memhorn.mesh.operator.limits import has_limits, why_edges_cannot_limit
from fem_memhorn.mesh.planning.probes import singular_place
from fem_memhorn.mesh.scheme import MeshScheme
from fem_memhorn.model import Box, Problem
from fem_memhorn.recursion.discretisation import Scheme
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.stepping.choice import FollowsTheMass, Job

MESH_STATES = (2, 3)
AS_A_COST = "Describe each obstacle by a high state_cost in its place, such as 500*(hypot(x, y) < 0.3)"
CLEARANCE = 3.0  # standard deviations, beyond which about a thousandth of the mass lies


def offer(job: Job, otherwise: Callable[[], Scheme]) -> Scheme:
    """Two or three states inside walls, with noise in every direction."""
    if not on_root(job.comm, lambda: _can_mesh(job.problem)):
        return otherwise()
    scheme = MeshScheme(job.comm, job.problem, job.settings, job.say)
    if _is_last_resort(job):
        other = otherwise()
        if isinstance(other, FollowsTheMass) and other.keeps_from_walls(CLEARANCE):
            return other
    return scheme


def _is_last_resort(job: Job) -> bool:
    """With three states no affordable mesh is free of upwinding, so a plain box gets one only if its walls matter."""
    is_asked_for = job.resumed == MeshScheme.name or job.settings.plain or job.settings.mesh_size is not None
    domain = job.problem.domain
    is_plain_box = isinstance(domain, Box) and not domain.holes
    return len(job.problem.states) == 3 and is_plain_box and not is_asked_for


def _can_mesh(problem: Problem) -> bool:
    """No other scheme has obstacles, so a problem with some that cannot be meshed is refused."""
    domain = problem.domain
    has_mesh_states = len(problem.states) in MESH_STATES
    if not isinstance(domain, Box):
        if not has_mesh_states:
            raise InputError(f"domain.file: needs two or three states. {AS_A_COST}")
        return True

    is_walled_in = not problem.periodic and np.isfinite(domain.bounds).all()
    if domain.holes:
        if not has_mesh_states:
            raise InputError(f"domain.holes: needs two or three states. {AS_A_COST}")
        if not is_walled_in:
            raise InputError(f"domain.holes: need a wall on every side of the box. {AS_A_COST}")
        return True

    if not (has_mesh_states and is_walled_in):
        return False
    outline = lattice_simplices(list(domain.bounds))
    if singular_place(problem, outline) is not None:
        return False
    return not has_limits(problem) or why_edges_cannot_limit(problem, outline) is None
