"""A first look at the problem on a fine lattice: it refuses bad data and finds the scales."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.errors import InputError
from fem_memhorn.geometry.lattice import tensor_points
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.geometry.resolution import Needs, Snapshot, lattice_volumes, measure
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.densities import Density
from fem_memhorn.model.problem import Problem

TIMES = 17
SINGULAR = (
    "noise: Σ = σσᵀ is singular at {}. The method needs noise in every direction: "
    "add a small noise to the states that have none, as a further column of σ"
)


@dataclass
class Survey:
    metric: Floats  # the mean of Σ
    safe_lambda: float
    matched: bool
    fully_actuated: bool
    travel_cost: float  # a rough cost of moving the mean
    needs: Needs
    warnings: list[str]


def survey(problem: Problem, outline: Mesh) -> Survey:
    points, times = probe_points(outline), np.linspace(*problem.horizon, TIMES)
    for part in (problem.drift, problem.input, problem.noise, problem.state_cost):
        _refuse_poles(part, outline, points, times)
    _refuse_singular_noise(problem, outline, points, times)
    if not {"t"} & (problem.input.symbols | problem.noise.symbols):
        times = times[:1]
    ratios = np.concatenate([_channel_ratios(problem, t, points) for t in times])
    if not ratios.max() > 0:
        raise InputError("input: is zero everywhere, so nothing can be steered")
    metric = np.mean([problem.diffusion(t, points).mean(0) for t in times], axis=0)
    axes, inside, ends, warnings = _look_at_densities(problem, outline)
    masses = [(end * lattice_volumes(axes)).ravel() for end in ends]
    shift = (masses[1] / masses[1].sum() - masses[0] / masses[0].sum()) @ tensor_points(axes)
    return Survey(
        metric=metric,
        safe_lambda=float(1 / ratios.max()),
        matched=bool(ratios.min() > (1 - 1e-9) * ratios.max()),
        fully_actuated=bool(ratios.min() > 0.02 * ratios.max()),
        travel_cost=float(shift @ np.linalg.solve(metric, shift) / (2 * ratios.max() * np.ptp(problem.horizon))),
        needs=measure(axes, inside, map(Snapshot, ends), np.array(problem.horizon), metric),
        warnings=warnings,
    )


def probe_points(outline: Mesh) -> Floats:
    """A coarse lattice in the domain, with the lines through zero, and points on the walls."""
    count = 41 if outline.dim == 2 else 13
    axes = [np.unique(np.r_[np.linspace(*ends, count), np.clip(0, *ends)]) for ends in outline.bounds.T]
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


def _refuse_singular_noise(problem: Problem, outline: Mesh, points: Floats, times: Floats) -> None:
    times = times if "t" in problem.noise.symbols else times[:1]
    scale = np.sqrt(np.max([problem.diffusion(t, points).diagonal(0, 1, 2).max(0) for t in times], axis=0))

    def size(t: float, x: Floats) -> Floats:
        least = np.linalg.eigvalsh(problem.diffusion(t, x) / np.outer(scale, scale))[:, 0]
        return np.where(least > 1e-12, 1 / np.maximum(least, 1e-12), np.inf)

    place = _blow_up(size, outline, points, times) if scale.all() else (times[0], points[0])
    if place:
        raise InputError(SINGULAR.format(problem.noise.place(*place) if problem.noise.symbols else "every point"))


def _look_at_densities(problem: Problem, outline: Mesh) -> tuple[list[Floats], Flags, list[Floats], list[str]]:
    """Both densities on a lattice, which is then graded toward them so that narrow ones are seen."""
    densities = (problem.initial, problem.target)
    count = 129 if outline.dim == 2 else 33
    axes = [_first_axis(k, ends, densities, count) for k, ends in enumerate(outline.bounds.T)]
    for density in densities:
        if density.formula is not None:
            axes = _find_support(density, outline, axes)
    inside, ends = _on_lattice(densities, outline, axes)
    warnings = []
    for density, values in zip(densities, ends, strict=True):
        mass = (values * lattice_volumes(axes)).sum()
        if not mass > (1e-6 if density.components else 0):
            raise InputError(f"{density.key}: the density has no mass in the domain")
        if density.components and mass < 0.9:
            warnings.append(f"only {mass:.2%} of the {density.key} density lies in the domain; it was renormalised")
    return axes, inside, ends, warnings


def _first_axis(k: int, ends: Floats, densities: tuple[Density, ...], count: int) -> Floats:
    axis = np.linspace(ends[0], ends[1], count)
    for _, mean, covariance in (part for density in densities for part in density.components):
        width = math.sqrt(covariance[k, k])
        if np.interp(mean[k], axis[1:], np.diff(axis)) > width / 1.5 and len(axis) < 4 * count:
            axis = _with_patch(axis, mean[k] + width * np.linspace(-5, 5, 21))
    return axis


def _with_patch(axis: Floats, patch: Floats) -> Floats:
    """The axis with the finer, even `patch` in place of its own nodes there."""
    gap = (patch[1] - patch[0]) / 2
    kept = axis[1:-1][(axis[1:-1] < patch[0] - gap) | (axis[1:-1] > patch[-1] + gap)]
    return np.unique(np.r_[axis[[0, -1]], kept, patch[(patch > axis[0] + gap) & (patch < axis[-1] - gap)]])


def _find_support(density: Density, outline: Mesh, axes: list[Floats]) -> list[Floats]:
    """Zoom in on a formula whose mass falls on a few lattice lines, or on none."""
    for _ in range(3):
        _, (values,) = _on_lattice((density,), outline, axes)
        grid = axes
        if not values.any():
            grid = [np.linspace(axis[0], axis[-1], 1201 if outline.dim == 2 else 121) for axis in axes]
            _, (values,) = _on_lattice((density,), outline, grid)
        if not values.any():
            break
        spans = [(lines.min(), lines.max()) for lines in np.nonzero(values > 1e-4 * values.max())]
        narrow = [k for k, (first, last) in enumerate(spans) if last - first < 8 or grid is not axes]
        if not narrow:
            break
        axes = list(axes)
        for k in narrow:
            low, high = grid[k][np.clip(np.add(spans[k], (-1, 1)), 0, len(grid[k]) - 1)]
            axes[k] = _with_patch(axes[k], np.linspace(low, high, 25))
    return axes


def _on_lattice(densities: tuple[Density, ...], outline: Mesh, axes: list[Floats]) -> tuple[Flags, list[Floats]]:
    points, shape = tensor_points(axes), [len(axis) for axis in axes]
    inside, values = outline.contains(points), np.zeros((len(densities), len(points)))
    for row, density in zip(values, densities, strict=True):
        row[inside] = density(points[inside])
    return inside.reshape(shape), [row.reshape(shape) for row in values]
