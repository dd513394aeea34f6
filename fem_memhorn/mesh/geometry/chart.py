"""The directions along which the lattice is laid."""

import numpy as np
import scipy.linalg

from fem_memhorn.geometry import tensor_points
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import Flags, Floats


class Chart:
    """Coordinates y, with x = `basis` y. `outline` and `metric` are the domain and the mean Σ in them."""

    def __init__(self, outline: Mesh, diffusion: Floats, authority: Floats, basis: Floats) -> None:
        self.basis = basis
        self.inverse = np.linalg.inv(basis)
        self.outline = Mesh(outline.points @ self.inverse.T, outline.cells)
        self.metric = self.inverse @ diffusion @ self.inverse.T
        ratios = np.diag(self.inverse @ authority @ self.inverse.T) / np.diag(self.metric)
        self.actuation = ratios / (ratios.max() or 1)  # from 0 to 1, along each axis
        self.bounds = outline.bounds  # in the states

    def to_states(self, y: Floats) -> Floats:
        return np.clip(y @ self.basis.T, *self.bounds)

    def lattice(self, axes: list[Floats]) -> tuple[Flags, Floats]:
        """Which points of a lattice are in the domain, and their states."""
        y = tensor_points(axes)
        inside = self.outline.contains(y)
        return inside.reshape([len(axis) for axis in axes]), self.to_states(y[inside])


def choose_chart(outline: Mesh, diffusion: Floats, authority: Floats) -> Chart:
    """For two states, the directions in which the mean Σ and G are both diagonal.

    Then no edge has a negative weight. The states' own axes serve if they already do this, or if
    the channels nearly match. Three states keep their axes, since the lattice must fill their box.
    """
    basis = np.eye(outline.dim)
    if outline.dim == 2:
        ratios, vectors = scipy.linalg.eigh(authority, diffusion)
        is_oblique = any(m[0, 1] ** 2 > 1e-4 * m[0, 0] * m[1, 1] for m in (diffusion, authority))
        is_mismatched = ratios[1] > 1.2 * ratios[0]
        if is_oblique and is_mismatched:
            basis = diffusion @ vectors
    return Chart(outline, diffusion, authority, basis)


def spread(inside: Flags, values: Floats) -> Floats:
    """Values at the points inside, as a whole lattice with zeros elsewhere."""
    result = np.zeros(inside.shape + values.shape[1:])
    result[inside] = values
    return result
