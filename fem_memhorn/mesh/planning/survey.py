"""A first look at the problem on a fine lattice: it refuses bad data and finds the scales."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Space, lattice_volumes, tensor_points
from fem_memhorn.mesh.geometry.chart import Chart, choose_chart
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.planning.fine_lattice import End, FineLattice, jumps_on_lattice, on_fine_lattice
from fem_memhorn.mesh.planning.needs import Needs
from fem_memhorn.mesh.planning.probes import channel_times, probe_points, refuse_poles, singular_place
from fem_memhorn.mesh.planning.resolution import Snapshot, measure
from fem_memhorn.mesh.planning.walls import has_rough_walls
from fem_memhorn.model import Problem
from fem_memhorn.recursion.discretisation import Traits
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import (
    Instants,
    Quadrature,
    Survey,
    find_channels,
    find_instants,
    locate_ends,
    toward_waypoints,
    with_instants,
)

SINGULAR = (
    "noise: Σ = σσᵀ is singular at {}, and a domain with holes or from a Gmsh file needs noise in every "
    "direction. Use a plain box or no domain, with each obstacle as a high state_cost such as "
    "500*(hypot(x, y) < 0.3); or add a small noise to the states that have none"
)


@dataclass(eq=False)
class MeshSurvey(Survey):
    metric: Floats  # the mean of Σ
    chart: Chart
    needs: Needs


def survey(problem: Problem, outline: Mesh) -> MeshSurvey:
    points = probe_points(outline)
    for part in problem.lone_coefficients:
        refuse_poles(problem, part, outline, points)
    _refuse_singular_noise(problem, outline)

    instants = find_instants(problem, points)
    metric, chart = lay_chart(problem, outline, points)
    authority, diffusion = _channel_samples(problem, points, instants)
    lam, matched, covered = find_channels(authority, diffusion, metric)

    box = Space(outline.bounds[0], outline.bounds[1], np.zeros(outline.dim, bool))
    initial, targets, warnings = locate_ends(problem, box, outline.contains)
    ends = _ends(problem, initial, targets)
    lattice = on_fine_lattice(ends, chart)
    jumps = jumps_on_lattice(problem, outline, chart, lattice.axes, instants)

    has_smooth_data = not jumps and problem.input_limits is None and all(end.quadrature.is_smooth for end in ends)
    is_smooth = has_smooth_data and not has_rough_walls(outline)
    travel_cost = lam * _travel(ends, _means(lattice, chart), metric)
    traits = Traits(lam, matched, covered, travel_cost, warnings, is_smooth)

    needs = _needs_of_ends(problem, lattice, chart)
    observed = [sorted(condition.observed) for condition in problem.conditions]
    instants = toward_waypoints(instants, problem, targets, jumps, points)
    return MeshSurvey(initial, targets, observed, instants, jumps, traits, metric, chart, needs)


def lay_chart(problem: Problem, outline: Mesh, points: Floats) -> tuple[Floats, Chart]:
    """The mean of Σ over the points, and the lattice's directions."""

    def mean(field: Callable[[float, Floats], Floats]) -> Floats:
        return np.asarray(np.mean([field(t, points).mean(0) for t in channel_times(problem)], axis=0))

    def first_authority(t: float, x: Floats) -> Floats:
        first_input = problem.input(t, x)[:, :, :1]
        return first_input @ first_input.mT

    metric = mean(problem.diffusion)
    authority = mean(problem.authority)
    if problem.input_limits is None:
        return metric, choose_chart(outline, metric, authority)
    # Limits need the axes along the inputs, even where the channels match and any axes would otherwise do.
    basis = choose_chart(outline, metric, mean(first_authority)).basis
    return metric, Chart(outline, metric, authority, basis)


def _refuse_singular_noise(problem: Problem, outline: Mesh) -> None:
    place = singular_place(problem, outline)
    if place is not None:
        where = problem.noise.place(*place) if problem.noise.symbols else "every point"
        raise InputError(SINGULAR.format(where))


def _channel_samples(problem: Problem, points: Floats, instants: Instants) -> tuple[Floats, Floats]:
    """G and Σ at the points, over the horizon."""
    times = channel_times(problem)
    if len(times) > 1:
        times = with_instants(times, instants)
    pairs = [np.broadcast_arrays(problem.authority(t, points), problem.diffusion(t, points)) for t in times]
    authority, diffusion = np.concatenate(pairs, axis=1)
    return authority, diffusion


def _ends(problem: Problem, initial: Quadrature, targets: list[Quadrature | None]) -> list[End]:
    """The start, and then each target."""
    every_state = list(range(len(problem.states)))
    ends = [End("initial", problem.horizon[0], initial, every_state)]
    for condition, target in zip(problem.conditions, targets, strict=True):
        if target is not None:
            ends.append(End(condition.key, condition.time, target, sorted(condition.observed)))
    return ends


def _means(lattice: FineLattice, chart: Chart) -> list[Floats]:
    """Of each density, in the states."""
    volumes = lattice_volumes(lattice.axes)
    points = tensor_points(lattice.axes)
    means = []
    for density in lattice.densities:
        masses = (density * volumes).ravel()
        means.append(chart.basis @ (masses / masses.sum() @ points))
    return means


def _travel(ends: list[End], means: list[Floats], metric: Floats) -> float:
    """The cost of moving the mean from each density to the next, in units of λ."""
    total = 0.0
    place = means[0].copy()
    for (early, late), mean in zip(itertools.pairwise(ends), means[1:], strict=True):
        shift = (mean - place)[late.states]
        diffusion = metric[np.ix_(late.states, late.states)]
        duration = late.time - early.time
        total += float(shift @ np.linalg.solve(diffusion, shift) / (2 * duration))
        place[late.states] += shift
    return total


def _needs_of_ends(problem: Problem, lattice: FineLattice, chart: Chart) -> Needs:
    """Until a path is known, it runs from the first density to the last. With no target, these are the same."""
    densities = lattice.densities
    in_order = [densities[0], densities[-1], *densities[1:-1]]
    return measure(lattice.axes, lattice.inside, map(Snapshot, in_order), np.array(problem.horizon), chart)
