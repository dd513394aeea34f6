"""Views of a result on one state or two, with the others integrated out."""

import itertools
from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry import Lattice, tensor_points
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import ROUND_OFF, Floats

# Four states are usually two positions and their rates, in one order or the other. These suit both.
PAIRS_OF_FOUR = [(0, 1), (2, 3), (0, 2), (1, 3)]
PIXELS = 560  # along each side of a panel
ALONG_MARGINAL = 80  # points, where each is an integral over further states
TAIL = 1e-3  # the mass that a picture may leave out: beyond an end of an axis, or in its lightest slices


@dataclass(eq=False)
class View:
    """Fields are given at `points`: those of an even lattice of this `shape`, or else the nodes of `mesh`."""

    states: list[int]
    names: list[str]
    is_marginal: bool
    points: Floats
    shape: tuple[int, ...] = ()
    mesh: Mesh | None = None  # where the domain is not the whole rectangle, or the points are no lattice

    @classmethod
    def on_lattice(cls, states: list[int], names: list[str], axes: list[Floats]) -> "View":
        shown = [names[k] for k in states]
        return cls(states, shown, len(states) < len(names), tensor_points(axes), tuple(map(len, axes)))

    @property
    def bounds(self) -> Floats:
        return np.array([self.points.min(0), self.points.max(0)])

    @property
    def weights(self) -> Floats:
        """In proportion to the area that each point stands for."""
        if self.shape or self.mesh is None:
            return np.ones(len(self.points))
        return self.mesh.hat_volumes

    @property
    def box_aspect(self) -> float:
        """True to scale, unless the states' ranges are too unlike for that."""
        width, height = np.ptp(self.bounds, axis=0)
        return float(height / width) if 0.45 < height / width < 1.5 else 1.0


def points_along(states: int) -> int:
    """Each axis of a view: a point to each pixel of a curve, and to every second one of an image."""
    return PIXELS // states if states <= 2 else ALONG_MARGINAL


def groups_of(states: list[int]) -> list[tuple[int, ...]]:
    """The pairs that show a density of these states, or the one state."""
    if len(states) == 4:
        return [(states[i], states[j]) for i, j in PAIRS_OF_FOUR]
    return list(itertools.combinations(states, min(len(states), 2)))


def integrated(lattice: Lattice, values: Floats, shown: list[int], x: Floats) -> Floats:
    """The integrals of nodal values over the other states, at the points x of those `shown`.

    The first column is a density. Each node of the other axes holds a slice, which the shear shifts.
    """
    kept = _axes_across(lattice, shown)
    hidden = [k for k in range(len(lattice.axes)) if k not in kept]
    shear = lattice.shear[np.ix_(shown, kept)]
    flat = Lattice(lattice.centre[shown], shear, [lattice.axes[k] for k in kept], lattice.periods[kept])
    cube = values.reshape(*lattice.shape, -1).transpose(*hidden, *kept, -1) / abs(np.linalg.det(shear))
    slices, shifts = _shifted_slices(lattice, cube, shown, hidden)

    masses = slices[..., 0] @ flat.volumes
    total = np.zeros((len(x), cube.shape[-1]))
    z = np.ascontiguousarray(((x - flat.centre) @ flat.unshear.T).T)
    for index in np.flatnonzero(masses > TAIL * masses.mean()):
        is_inside = np.ones(len(x), bool)
        for along, shift, axis, period in zip(z, flat.unshear @ shifts[index], flat.axes, flat.periods, strict=True):
            if not period:
                margin = ROUND_OFF * (axis[-1] - axis[0])
                is_inside &= (along >= axis[0] + shift - margin) & (along <= axis[-1] + shift + margin)
        total[is_inside] += flat.nearest(slices[index], x[is_inside] - shifts[index])[0]
    return total


def _shifted_slices(lattice: Lattice, cube: Floats, shown: list[int], hidden: list[int]) -> tuple[Floats, Floats]:
    """Weighted slices as (slices, nodes, columns), and each one's shift. An axis that shifts nothing is summed."""
    shifts = np.zeros((1, len(shown)))
    slices = cube[None]
    for k in hidden:
        slices = slices * lattice.lengths[k].reshape(-1, *[1] * (slices.ndim - 2))
        if lattice.shear[shown, k].any():
            shifts = (shifts[:, None] + np.outer(lattice.axes[k], lattice.shear[shown, k])).reshape(-1, len(shown))
            slices = slices.reshape(-1, *slices.shape[2:])
        else:
            slices = slices.sum(1)
    return slices.reshape(len(shifts), -1, cube.shape[-1]), shifts


def _axes_across(lattice: Lattice, shown: list[int]) -> list[int]:
    """The lattice's axes that span most of those states. On a frame that turns, they need not be the states' own."""
    spans = lattice.shear[shown] * [np.ptp(axis) for axis in lattice.axes]
    choices = map(list, itertools.combinations(range(len(lattice.axes)), len(shown)))
    return max(choices, key=lambda kept: abs(np.linalg.det(spans[:, kept])))
