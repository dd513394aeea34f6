"""A first look at the problem on a fine lattice: it refuses bad data and finds the scales."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.geometry import Space, lattice_volumes, tensor_points
from fem_memhorn.mesh.geometry.chart import Chart, choose_chart
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.planning.fine_lattice import End, has_rough_walls, jumps_on_lattice, on_fine_lattice
from fem_memhorn.mesh.planning.resolution import Needs, Snapshot, measure
from fem_memhorn.model import Coefficient, Problem
from fem_memhorn.recursion.discretisation import Traits
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey import Survey, find_channels, find_instants, locate_ends, toward_waypoints, with_instants

TIMES, PROBES, WALL_PROBES = 17, {2: 41, 3: 13}, 1000  # where coefficients are read; the second is along each axis
ZOOMS, POLE_GROWTH = 15, 6  # threefold each; a bounded peak cannot grow this much over the later half of them
SILENT = 1e-12  # of the loudest noise's variance, which is round-off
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
    points, times = probe_points(outline), np.linspace(*problem.horizon, TIMES)
    for part in problem.lone_coefficients:
        _refuse_poles(part, outline, points, times)
    if place := singular_place(problem, outline):
        raise InputError(SINGULAR.format(problem.noise.place(*place) if problem.noise.symbols else "every point"))
    instants, times = find_instants(problem, points), channel_times(problem)
    times = with_instants(times, instants) if len(times) > 1 else times
    metric, chart = lay_chart(problem, outline, points)
    fields = [np.broadcast_arrays(problem.authority(t, points), problem.diffusion(t, points)) for t in times]
    authority, diffusion = np.concatenate(fields, axis=1)
    lam, matched, covered = find_channels(authority, diffusion, metric)
    box = Space(outline.bounds[0], outline.bounds[1], np.zeros(outline.dim, bool))
    initial, targets, warnings = locate_ends(problem, box, outline.contains)
    observed, t0 = [sorted(condition.observed) for condition in problem.conditions], problem.horizon[0]
    asked = zip(problem.conditions, targets, observed, strict=True)
    ends = [End("initial", t0, initial, list(range(outline.dim)))]
    ends += [End(condition.key, condition.time, target, states) for condition, target, states in asked if target]
    axes, inside, values = on_fine_lattice(ends, chart)
    jumps = jumps_on_lattice(problem, outline, chart, axes, instants)
    is_smooth = not jumps and problem.input_limits is None and not has_rough_walls(outline)
    is_smooth &= all(end.quadrature.is_smooth for end in ends)
    masses = [(end * lattice_volumes(axes)).ravel() for end in values]
    means = [chart.basis @ (part / part.sum() @ tensor_points(axes)) for part in masses]
    traits = Traits(lam, matched, covered, lam * _travel(ends, means, metric), warnings, is_smooth)
    path = [Snapshot(part) for part in (values[0], values[-1], *values[1:-1])]  # with no target, the start stands in
    needs = measure(axes, inside, path, np.array(problem.horizon), chart)
    instants = toward_waypoints(instants, problem, targets, jumps, points)
    return MeshSurvey(initial, targets, observed, instants, jumps, traits, metric, chart, needs)


def _travel(ends: list[End], means: list[Floats], metric: Floats) -> float:
    """The cost of moving the mean from each density to the next, in units of λ."""
    total, place = np.zeros(()), means[0].copy()
    for (early, late), mean in zip(itertools.pairwise(ends), means[1:], strict=True):
        shift = (mean - place)[late.states]
        total += (
            shift @ np.linalg.solve(metric[np.ix_(late.states, late.states)], shift) / (2 * (late.time - early.time))
        )
        place[late.states] += shift
    return float(total)


def channel_times(problem: Problem) -> Floats:
    """The times at which to look at g and σ."""
    times = np.linspace(*problem.horizon, TIMES)
    return times if "t" in problem.input.symbols | problem.noise.symbols else times[:1]


def lay_chart(problem: Problem, outline: Mesh, points: Floats) -> tuple[Floats, Chart]:
    """The mean of Σ over the points, and the lattice's directions."""

    def mean(field: Callable[[float, Floats], Floats]) -> Floats:
        return np.asarray(np.mean([field(t, points).mean(0) for t in channel_times(problem)], axis=0))

    metric, authority = mean(problem.diffusion), mean(problem.authority)
    if problem.input_limits is None:
        return metric, choose_chart(outline, metric, authority)
    # Limits need the axes along the inputs, even where the channels match and any axes would otherwise do.
    first = mean(lambda t, x: (g := problem.input(t, x)[:, :, :1]) @ g.mT)
    return metric, Chart(outline, metric, authority, choose_chart(outline, metric, first).basis)


def probe_points(outline: Mesh) -> Floats:
    """A coarse lattice in the domain, with the lines through zero, and points on the walls."""
    even, zeros = outline.even_axes(PROBES[outline.dim]), np.clip(0, *outline.bounds)
    axes = [np.union1d(axis, zero) for axis, zero in zip(even, zeros, strict=True)]
    lattice, walls = tensor_points(axes), outline.points[np.unique(outline.walls)]
    return np.vstack([lattice[outline.contains(lattice)], walls[:: 1 + len(walls) // WALL_PROBES]])


def _blow_up(
    size: Callable[[float, Floats], Floats], outline: Mesh, points: Floats, times: Floats
) -> tuple[float, Floats] | None:
    """A place where `size` is unbounded, found by zooming in on its maximum. Poles lie between nodes."""
    rng, reach = np.random.default_rng(0), 1 / 12
    peak, t, x, peaks = -math.inf, times[0], points[0], []
    span = (times[0], times[-1])
    for _ in range(ZOOMS):
        for time in times:
            values = size(time, points)
            if values.max() > peak:
                peak, t, x = values.max(), time, points[values.argmax()]
        peaks.append(peak)
        points = x + reach * outline.extent * rng.uniform(-1, 1, (100, outline.dim))
        points = np.vstack([x, points[outline.contains(points)]])
        times = np.unique(np.clip(t + reach * (span[1] - span[0]) * np.linspace(-1, 1, 7), *span))
        reach /= 3
    return (t, x) if math.isinf(peak) or peak > POLE_GROWTH * peaks[ZOOMS // 2 + 1] else None


def _refuse_poles(part: Coefficient, outline: Mesh, points: Floats, times: Floats) -> None:
    def size(t: float, x: Floats) -> Floats:
        values = abs(part(t, x))
        return values.reshape(len(values), -1).max(1)

    if place := _blow_up(size, outline, points, times if "t" in part.symbols else times[:1]):
        raise InputError(f"{part.key}: is infinite near {part.place(*place)}")


def singular_place(problem: Problem, outline: Mesh) -> tuple[float, Floats] | None:
    """A time and a point at which some direction has no noise."""
    points, times = probe_points(outline), np.linspace(*problem.horizon, TIMES)
    times = times if "t" in problem.noise.symbols else times[:1]
    scale = np.sqrt(np.max([problem.diffusion(t, points).diagonal(0, 1, 2).max(0) for t in times], axis=0))

    def size(t: float, x: Floats) -> Floats:
        least = np.linalg.eigvalsh(problem.diffusion(t, x) / np.outer(scale, scale))[:, 0]
        return np.where(least > SILENT, 1 / np.maximum(least, SILENT), np.inf)

    return _blow_up(size, outline, points, times) if scale.all() else (times[0], points[0])
