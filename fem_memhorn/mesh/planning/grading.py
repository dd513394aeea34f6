"""The sizes of an unstructured mesh's cells, by where the mass is and where S bends.

Linear elements of size h add about h² w to the cost for each unit of volume, where w sums ρ times the squared
curvatures of S and of log ρ over the path. For a given number of nodes, that is least with h ∝ w^(−1/5).
"""

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import maximum_filter

from fem_memhorn.geometry import lattice_volumes, slowly_growing
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.planning.needs import FEWEST_CELLS, per_axis
from fem_memhorn.runtime.arrays import TINY, Flags, Floats

POWER = 0.14  # a little under a fifth, since coarser tails would go negative and keep a target from being met
GROWTH = 0.4  # of the size, over a distance of that size
FLOW = 0.5  # cells across the length over which the drift outruns the noise, for each across the density's width
END_WEIGHT = 0.5  # of an end density, in the times that noise takes to cross it


class Grading:
    """Gathers w on a lattice, one snapshot at a time."""

    def __init__(self, axes: list[Floats], inside: Flags, metric: Floats) -> None:
        self._axes = axes
        self._inside = inside
        self._volumes = lattice_volumes(axes) * inside
        self._noise = np.trace(metric) / len(metric)
        self._weights = np.zeros(inside.shape)  # w
        self._total = 0.0  # its integral
        self._squared_rates = 0.0  # the same, with each snapshot's part over the square of the length to be resolved

    def add(self, density: Floats, peclet: Floats | None, duration: float, is_end: bool) -> None:
        """Of a density that integrates to one, and its drift over its diffusion."""
        # Fisher's information along a mean axis, which is one over the square of the density's width.
        information = 4 * self._integral(self._squared_slope(np.sqrt(density))) / density.ndim + TINY
        weights = density * END_WEIGHT * information * is_end
        mean_squared_peclet = 0.0
        if peclet is not None:
            squared_peclet = np.vecdot(peclet, peclet)
            bends_of_value = sum(self._squared_slope(peclet[..., k]) for k in range(density.ndim))
            bends_of_density = information * (information + squared_peclet)
            weights += duration * self._noise * density * (bends_of_value + bends_of_density)
            mean_squared_peclet = self._integral(density * squared_peclet)
        share = self._integral(weights)
        self._weights += weights
        self._total += share
        self._squared_rates += share * max(information, FLOW**2 * mean_squared_peclet)

    def sizes(self) -> Floats:
        """At fineness 1. Their mean square, weighted by w, is that of the density's width."""
        weights = np.where(self._inside, self._weights, maximum_filter(self._weights, 3))  # so that walls get theirs
        sizes = (weights + 1e-30 * weights.max()) ** -POWER
        sizes *= self._total / np.sqrt(self._squared_rates * self._integral(weights * sizes**2))
        longest_side = max(np.ptp(axis) for axis in self._axes)
        return np.asarray(np.minimum(sizes, longest_side / per_axis(FEWEST_CELLS, sizes.ndim)))

    def _integral(self, values: Floats) -> float:
        return float((values * self._volumes).sum())

    def _squared_slope(self, values: Floats) -> Floats:
        """From the edges within the domain, since values end at a wall."""
        found = np.zeros(values.shape)
        for k, axis in enumerate(self._axes):
            inside = np.moveaxis(self._inside, k, -1)
            is_open = inside[..., 1:] & inside[..., :-1]
            slopes = np.diff(np.moveaxis(values, k, -1)) / np.diff(axis)
            halves = slopes**2 * is_open / 2
            along_lines = np.moveaxis(found, k, -1)  # a view
            along_lines[..., 1:] += halves
            along_lines[..., :-1] += halves
        return found


def smoothed(axes: list[Floats], sizes: Floats) -> Floats:
    """Made smaller where they would grow too fast."""
    for k, axis in enumerate(axes):
        along_lines = slowly_growing(np.moveaxis(sizes, k, 0), GROWTH * axis[:, None, None])
        sizes = np.moveaxis(along_lines, 0, k)
    return sizes


def mean_size(mesh: Mesh, axes: list[Floats], sizes: Floats) -> float:
    """Of the cells as they came out, weighted by the w that asked for those `sizes`."""
    size_at = RegularGridInterpolator(axes, sizes, bounds_error=False, fill_value=None)
    weights = mesh.volumes * size_at(mesh.centres(mesh.cells)) ** -5
    return float(np.sqrt(np.average(mesh.volumes ** (2 / 3), weights=weights)))
