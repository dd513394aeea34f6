"""Finding the start and target densities in the domain, however narrow they are."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.errors import InputError
from fem_memhorn.geometry.chart import Chart, spread
from fem_memhorn.geometry.spacing import lattice_volumes
from fem_memhorn.model.densities import Density
from fem_memhorn.model.problem import Problem


class End:
    """A density of some states, as a function of all. It is flat along the others."""

    def __init__(self, density: Density, states: list[int], bounds: Floats) -> None:
        self.density, self._states, self._bounds = density, states, bounds

    def __call__(self, x: Floats) -> Floats:
        return self.density(x[:, self._states])

    def blobs(self) -> Iterator[tuple[Floats, Floats]]:
        """Each Gaussian's mean and covariance, as wide as the domain along the other states."""
        for _, mean, covariance in self.density.components:
            centre, spread = self._bounds.mean(0), np.diag(np.ptp(self._bounds, axis=0) ** 2)
            centre[self._states], spread[np.ix_(self._states, self._states)] = mean, covariance
            yield centre, spread

    def share_inside(self, integral: float) -> float:
        """Of the Gaussians' mass, given the integral over the domain. For some states, within their range."""
        if len(self._states) == self._bounds.shape[1] or not self.density.components or not integral > 0:
            return integral
        low, high = self._bounds[:, self._states]
        weights, shares = [], []
        for weight, mean, covariance in self.density.components:
            widths = np.sqrt(covariance.diagonal())
            weights.append(weight)
            shares.append((ndtr((high - mean) / widths) - ndtr((low - mean) / widths)).prod())
        return float(np.average(shares, weights=weights))


def aimed_at(problem: Problem, x: Floats, masses: Floats) -> Floats:
    """The target at the points x. Along its free states it is the Gaussian that fits the `masses` reached there."""
    assert problem.target is not None
    values, shares = problem.target(x[:, problem.seen]), np.maximum(masses, 0) + 1e-9 * masses.max()
    for k in set(range(x.shape[1])) - set(problem.seen):
        squares = (x[:, k] - np.average(x[:, k], weights=shares)) ** 2
        values = values * np.exp(-squares / (2 * np.average(squares, weights=shares)))
    return values


def look_at_densities(problem: Problem, chart: Chart) -> tuple[list[Floats], Flags, list[Floats], list[str]]:
    """The start and any target on a lattice, which is then graded toward them so that narrow ones are seen."""
    given = [(problem.initial, list(range(chart.outline.dim))), (problem.target, problem.seen)]
    densities = tuple(End(density, states, chart.bounds) for density, states in given if density is not None)
    count = 129 if chart.outline.dim == 2 else 33
    axes = [_first_axis(k, chart, densities, count) for k in range(chart.outline.dim)]
    for end in densities:
        if end.density.formula is not None:
            axes = _find_support(end, chart, axes)
    inside, ends = _on_lattice(densities, chart, axes)
    warnings = []
    for end, values in zip(densities, ends, strict=True):
        density = end.density
        mass = end.share_inside((values * lattice_volumes(axes)).sum() * abs(np.linalg.det(chart.basis)))
        if not mass > (1e-6 if density.components else 0):
            raise InputError(f"{density.key}: the density has no mass in the domain")
        if density.components and mass < 0.9:
            warnings.append(f"only {mass:.2%} of the {density.key} density lies in the domain; it was renormalised")
    return axes, inside, ends, warnings


def _first_axis(k: int, chart: Chart, densities: tuple[End, ...], count: int) -> Floats:
    axis = chart.outline.even_axes(count)[k]
    for mean, covariance in (blob for density in densities for blob in density.blobs()):
        centre, width = chart.inverse[k] @ mean, math.sqrt(chart.inverse[k] @ covariance @ chart.inverse[k])
        if np.interp(centre, axis[1:], np.diff(axis)) > width / 1.5 and len(axis) < 4 * count:
            axis = _with_patch(axis, centre + width * np.linspace(-5, 5, 21))
    return axis


def _with_patch(axis: Floats, patch: Floats) -> Floats:
    """The axis with the finer, even `patch` in place of its own nodes there."""
    gap = (patch[1] - patch[0]) / 2
    kept = axis[1:-1][(axis[1:-1] < patch[0] - gap) | (axis[1:-1] > patch[-1] + gap)]
    return np.unique(np.r_[axis[[0, -1]], kept, patch[(patch > axis[0] + gap) & (patch < axis[-1] - gap)]])


def _find_support(density: End, chart: Chart, axes: list[Floats]) -> list[Floats]:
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


def _on_lattice(densities: tuple[End, ...], chart: Chart, axes: list[Floats]) -> tuple[Flags, list[Floats]]:
    inside, x = chart.lattice(axes)
    return inside, [spread(inside, density(x)) for density in densities]
