"""A first look at the problem on a fine lattice: it refuses bad data and finds the scales."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.features.edges import Edges
from fem_memhorn.features.instants import Instants, find_instants
from fem_memhorn.features.steps import with_instants
from fem_memhorn.geometry.chart import Chart, choose_chart
from fem_memhorn.geometry.lattice import tensor_points
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.geometry.spacing import lattice_volumes
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.problem import Problem
from fem_memhorn.planning.endpoints import look_at_densities
from fem_memhorn.planning.resolution import Needs, Snapshot, measure
from fem_memhorn.planning.roughness import roughness
from fem_memhorn.recursion.discretisation import Traits

TIMES = 17
WEAKEST_INPUT = 0.02  # of the strongest, against the noise; a weaker one counts as none
SINGULAR = (
    "noise: Σ = σσᵀ is singular at {}, and a domain with holes or from a Gmsh file needs noise in every "
    "direction. Use a plain box or no domain, with each obstacle as a high state_cost such as "
    "500*(hypot(x, y) < 0.3); or add a small noise to the states that have none"
)


@dataclass
class Survey:
    metric: Floats  # the mean of Σ
    chart: Chart
    traits: Traits
    needs: Needs
    instants: Instants
    edges: Edges


def survey(problem: Problem, outline: Mesh) -> Survey:
    points, times = probe_points(outline), np.linspace(*problem.horizon, TIMES)
    for part in (problem.drift, problem.input, problem.noise, problem.state_cost):
        _refuse_poles(part, outline, points, times)
    if place := singular_place(problem, outline):
        raise InputError(SINGULAR.format(problem.noise.place(*place) if problem.noise.symbols else "every point"))
    instants, times = find_instants(problem, points), channel_times(problem)
    times = with_instants(times, instants) if len(times) > 1 else times
    ratios = np.concatenate([_channel_ratios(problem, t, points) for t in times])
    if not ratios.max() > 0:
        raise InputError("input: is zero everywhere, so nothing can be steered")
    metric, chart = lay_chart(problem, outline, points)
    axes, inside, ends, warnings = look_at_densities(problem, chart)
    masses = [(end * lattice_volumes(axes)).ravel() for end in ends]
    shift = chart.basis @ ((masses[-1] / masses[-1].sum() - masses[0] / masses[0].sum()) @ tensor_points(axes))
    seen = sorted(problem.seen)
    distance = shift[seen] @ np.linalg.solve(metric[np.ix_(seen, seen)], shift[seen])
    edges, is_smooth = roughness(problem, outline, chart, axes, instants)
    traits = Traits(
        safe_lambda=float(1 / ratios.max()),
        matched=bool(ratios.min() > (1 - 1e-9) * ratios.max()),
        fully_actuated=bool(ratios.min() > WEAKEST_INPUT * ratios.max()),
        travel_cost=float(distance / (2 * ratios.max() * np.ptp(problem.horizon))),
        warnings=warnings,
        smooth=is_smooth,
    )
    path = [Snapshot(ends[0]), Snapshot(ends[-1])]  # with no target, the start stands in for the end
    return Survey(metric, chart, traits, measure(axes, inside, path, np.array(problem.horizon), chart), instants, edges)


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
    even, zeros = outline.even_axes(41 if outline.dim == 2 else 13), np.clip(0, *outline.bounds)
    axes = [np.union1d(axis, zero) for axis, zero in zip(even, zeros, strict=True)]
    lattice, walls = tensor_points(axes), outline.points[np.unique(outline.walls)]
    return np.vstack([lattice[outline.contains(lattice)], walls[:: 1 + len(walls) // 1000]])


def _channel_ratios(problem: Problem, t: float, x: Floats) -> Floats:
    """The eigenvalues of Σ⁻¹G."""
    whiten = np.linalg.inv(np.linalg.cholesky(problem.diffusion(t, x)))
    return np.linalg.eigvalsh(whiten @ problem.authority(t, x) @ whiten.mT)


def _blow_up(
    size: Callable[[float, Floats], Floats], outline: Mesh, points: Floats, times: Floats
) -> tuple[float, Floats] | None:
    """A place where `size` is unbounded, found by zooming in on its maximum. Poles lie between nodes."""
    rng, reach = np.random.default_rng(0), 1 / 12
    peak, t, x, peaks = -math.inf, times[0], points[0], []
    span = (times[0], times[-1])
    for _ in range(15):
        for time in times:
            values = size(time, points)
            if values.max() > peak:
                peak, t, x = values.max(), time, points[values.argmax()]
        peaks.append(peak)
        points = x + reach * outline.extent * rng.uniform(-1, 1, (100, outline.dim))
        points = np.vstack([x, points[outline.contains(points)]])
        times = np.unique(np.clip(t + reach * (span[1] - span[0]) * np.linspace(-1, 1, 7), *span))
        reach /= 3
    return (t, x) if math.isinf(peak) or peak > 6 * peaks[-7] else None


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
        return np.where(least > 1e-12, 1 / np.maximum(least, 1e-12), np.inf)

    return _blow_up(size, outline, points, times) if scale.all() else (times[0], points[0])
