"""Functions with edges on a lattice, where point values would misplace each edge."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.ndimage import correlate1d
from scipy.special import entr

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.geometry.layer import Layer

ROUGH = 0.01  # of the peak: a cell's mean this far from what its neighbours predict shows an edge
BLUR = 0.9  # cells
# Generators of lattice rules, whose points are evenly spread along every axis.
_RULES = {True: (13, (1, 5, 3, 2)), False: (89, (1, 34, 23, 12))}


@functools.cache
def _fractions(dim: int, few: bool) -> Floats:
    count, generator = _RULES[few]
    return (np.outer(np.arange(count) - count // 2, generator[:dim]) / count + 0.5) % 1


def cell_means(function: Callable[[Floats], Floats], layer: Layer, nodes: Ints, few: bool = False) -> Floats:
    dim = len(layer.axes)
    corner = layer.in_cells(nodes, np.zeros(dim))
    sides = np.array([layer.in_cells(nodes, unit) - corner for unit in np.eye(dim)])
    fractions = _fractions(dim, few)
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
