"""The sizes of an unstructured mesh's cells, by where the mass is and where S bends.

Linear elements of size h add about h² w to the cost for each unit of volume, where w sums ρ times the squared
curvatures of S and of log ρ over the path. For a given number of nodes, that is least with h ∝ w^(−1/5).
"""

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import maximum_filter

from fem_memhorn.geometry import lattice_volumes, slowly_growing
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import Flags, Floats

POWER = 0.14  # a little under a fifth, since coarser tails would go negative and keep a target from being met
GROWTH = 0.4  # of the size, over a distance of that size
FLOW = 0.5  # cells across the length over which the drift outruns the noise, for each across the density's width
END_WEIGHT = 0.5  # of an end density, in the times that noise takes to cross it
FEWEST_CELLS = 1.5  # along the domain's longest side, at fineness 1


class Grading:
    """Gathers w on a lattice, one snapshot at a time."""

    def __init__(self, axes: list[Floats], inside: Flags, metric: Floats) -> None:
        self._axes, self._inside, self._volumes = axes, inside, lattice_volumes(axes) * inside
        self._noise, self._weights = np.trace(metric) / len(metric), np.zeros(inside.shape)
        self._total = self._squared_rates = 0.0

    def add(self, density: Floats, peclet: Floats | None, duration: float, is_end: bool) -> None:
        """Of a density that integrates to one, and its drift over its diffusion."""
        masses = density * self._volumes
        information = 4 * float((self._squared_slope(np.sqrt(density)) * self._volumes).sum()) / density.ndim + 1e-300
        weights, speed = density * END_WEIGHT * information * is_end, 0.0
        if peclet is not None:
            speeds, bends = np.vecdot(peclet, peclet), sum(map(self._squared_slope, np.moveaxis(peclet, -1, 0)))
            weights += duration * self._noise * density * (bends + information * (information + speeds))
            speed = float((masses * speeds).sum())
        self._weights += weights
        self._total += (share := float((weights * self._volumes).sum()))
        self._squared_rates += share * max(information, FLOW**2 * speed)

    def sizes(self) -> Floats:
        """At fineness 1. Their mean square, weighted by w, is that of the density's width."""
        weights = np.where(self._inside, self._weights, maximum_filter(self._weights, 3))  # so that walls get theirs
        sizes = (weights + 1e-30 * weights.max()) ** -POWER
        sizes *= self._total / np.sqrt(self._squared_rates * (weights * sizes**2 * self._volumes).sum())
        return np.asarray(np.minimum(sizes, max(map(np.ptp, self._axes)) / FEWEST_CELLS))

    def _squared_slope(self, values: Floats) -> Floats:
        """From the edges within the domain, since values end at a wall."""
        found = np.zeros(values.shape)
        for k, axis in enumerate(self._axes):
            inside, lines, total = (
                np.moveaxis(self._inside, k, -1),
                np.moveaxis(values, k, -1),
                np.moveaxis(found, k, -1),
            )
            halves = (np.diff(lines) / np.diff(axis)) ** 2 * (inside[..., 1:] & inside[..., :-1]) / 2
            total[..., 1:] += halves
            total[..., :-1] += halves
        return found


def smoothed(axes: list[Floats], sizes: Floats) -> Floats:
    """Made smaller where they would grow too fast."""
    for k, axis in enumerate(axes):
        sizes = np.moveaxis(slowly_growing(np.moveaxis(sizes, k, 0), GROWTH * axis[:, None, None]), 0, k)
    return sizes


def mean_size(mesh: Mesh, axes: list[Floats], sizes: Floats) -> float:
    """Of the cells as they came out, weighted by the w that asked for those `sizes`."""
    centres = mesh.points[mesh.cells].mean(1)
    weights = mesh.volumes * RegularGridInterpolator(axes, sizes, bounds_error=False, fill_value=None)(centres) ** -5
    return float(np.sqrt(np.average(mesh.volumes ** (2 / 3), weights=weights)))
