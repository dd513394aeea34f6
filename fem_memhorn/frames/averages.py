"""Functions with edges on a lattice, where point values would misplace each edge."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter
from scipy.special import entr

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.features.cells import BoxCells, cube_points
from fem_memhorn.features.means import cliff_price
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.geometry.space import Space
from fem_memhorn.model.problem import Problem

ROUGH = 0.01  # of the peak: a cell's mean this far from what its neighbours predict shows an edge
BLUR = 0.9  # cells


def cell_means(function: Callable[[Floats], Floats], layer: Layer, nodes: Ints, few: bool = False) -> Floats:
    dim = len(layer.axes)
    corner = layer.in_cells(nodes, np.zeros(dim))
    sides = np.array([layer.in_cells(nodes, unit) - corner for unit in np.eye(dim)])
    fractions = cube_points(dim, few)
    total = np.zeros(len(nodes))
    for fraction in fractions:
        total += function(corner + np.tensordot(fraction, sides, 1))
    return total / len(fractions)


def node_values(function: Callable[[Floats], Floats], layer: Layer) -> Floats:
    """Point values, which add no width to a smooth function, and cell means near its edges."""
    values = np.broadcast_to(function(layer.points), len(layer.points))
    means = cell_means(function, layer, np.arange(len(values)), few=len(layer.axes) > 2)
    cube, predicted = values.reshape(layer.shape), values.copy()
    for k, period in enumerate(layer.periods):
        padding = [(1, 1) if axis == k else (0, 0) for axis in range(cube.ndim)]
        predicted += np.diff(np.pad(cube, padding, "wrap" if period else "edge"), 2, axis=k).ravel() / 24
    return np.where(abs(means - predicted) > ROUGH * abs(means).max(), means, values)


def entropy_of_rounding(density: Callable[[Floats], Floats], layer: Layer) -> float:
    """How much entropy `node_values` adds to a density."""
    values = node_values(density, layer)
    rough = np.flatnonzero(values != density(layer.points))
    gains = entr(values[rough]) - cell_means(lambda x: entr(density(x)), layer, rough, few=len(layer.axes) > 2)
    return float(gains @ layer.volumes[rough] / (values @ layer.volumes))


def edge_price(problem: Problem, lam: float, space: Space, layer: Layer, masses: Floats) -> float:
    """The `cliff_price` of the masses at t1. A cut cell counts as full, wherever in it the edge falls."""
    fullest = maximum_filter((masses / layer.volumes).reshape(layer.shape), 3).ravel().clip(0)
    return cliff_price(problem, lam, BoxCells(layer, np.arange(len(masses)), space.fold), fullest * layer.volumes)


def blurred(masses: Floats, layer: Layer) -> Floats:
    """With each edge spread over a few cells, so that log ρ falls by about one a cell.

    Sixth-order differences cannot make a sharper edge, and the recursion would chase it into negative mass.
    """
    taps = 1 / np.cosh(np.arange(-12, 13) / BLUR)
    density = (masses / layer.volumes).reshape(layer.shape)
    for k, period in enumerate(layer.periods):
        density = correlate1d(density, taps / taps.sum(), k, mode="wrap" if period else "mirror")
    spread = density.ravel() * layer.volumes
    return spread * (masses.sum() / spread.sum())
