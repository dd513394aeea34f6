"""Finding the start and target densities in the domain, however narrow they are."""

import math

import numpy as np

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.errors import InputError
from fem_memhorn.geometry.chart import Chart, spread
from fem_memhorn.geometry.spacing import lattice_volumes
from fem_memhorn.model.densities import Density
from fem_memhorn.model.problem import Problem


def look_at_densities(problem: Problem, chart: Chart) -> tuple[list[Floats], Flags, list[Floats], list[str]]:
    """Both densities on a lattice, which is then graded toward them so that narrow ones are seen."""
    assert problem.target is not None
    densities = (problem.initial, problem.target)
    count = 129 if chart.outline.dim == 2 else 33
    axes = [_first_axis(k, chart, densities, count) for k in range(chart.outline.dim)]
    for density in densities:
        if density.formula is not None:
            axes = _find_support(density, chart, axes)
    inside, ends = _on_lattice(densities, chart, axes)
    warnings = []
    for density, values in zip(densities, ends, strict=True):
        mass = (values * lattice_volumes(axes)).sum() * abs(np.linalg.det(chart.basis))
        if not mass > (1e-6 if density.components else 0):
            raise InputError(f"{density.key}: the density has no mass in the domain")
        if density.components and mass < 0.9:
            warnings.append(f"only {mass:.2%} of the {density.key} density lies in the domain; it was renormalised")
    return axes, inside, ends, warnings


def _first_axis(k: int, chart: Chart, densities: tuple[Density, ...], count: int) -> Floats:
    axis = chart.outline.even_axes(count)[k]
    for _, mean, covariance in (part for density in densities for part in density.components):
        centre, width = chart.inverse[k] @ mean, math.sqrt(chart.inverse[k] @ covariance @ chart.inverse[k])
        if np.interp(centre, axis[1:], np.diff(axis)) > width / 1.5 and len(axis) < 4 * count:
            axis = _with_patch(axis, centre + width * np.linspace(-5, 5, 21))
    return axis


def _with_patch(axis: Floats, patch: Floats) -> Floats:
    """The axis with the finer, even `patch` in place of its own nodes there."""
    gap = (patch[1] - patch[0]) / 2
    kept = axis[1:-1][(axis[1:-1] < patch[0] - gap) | (axis[1:-1] > patch[-1] + gap)]
    return np.unique(np.r_[axis[[0, -1]], kept, patch[(patch > axis[0] + gap) & (patch < axis[-1] - gap)]])


def _find_support(density: Density, chart: Chart, axes: list[Floats]) -> list[Floats]:
    """Zoom in on a formula whose mass falls on a few lattice lines, or on none."""
    for _ in range(3):
        _, (values,) = _on_lattice((density,), chart, axes)
        grid = axes
        if not values.any():
            grid = chart.outline.even_axes(1201 if chart.outline.dim == 2 else 121)
            _, (values,) = _on_lattice((density,), chart, grid)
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


def _on_lattice(densities: tuple[Density, ...], chart: Chart, axes: list[Floats]) -> tuple[Flags, list[Floats]]:
    inside, x = chart.lattice(axes)
    return inside, [spread(inside, density(x)) for density in densities]
