"""From the user's domain to meshes of a wanted spacing."""

import math

import numpy as np

from fem_memhorn.geometry import lattice_volumes, tensor_points
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.domain.bisection import bisected
from fem_memhorn.mesh.geometry.domain.drawing import Drawing
from fem_memhorn.mesh.geometry.domain.meshing.process import Say
from fem_memhorn.mesh.geometry.domain.outline import Outline
from fem_memhorn.mesh.geometry.domain.triangulation import fitted_triangles, straight_walls
from fem_memhorn.mesh.geometry.mesh import Mesh, lattice_simplices
from fem_memhorn.model import Box, MeshFile
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.runtime.deadline import check_deadline

NODES_A_CUBE = 0.75  # that Gmsh puts in a cube whose side is the size asked for
SECONDS_A_NODE = 5e-5  # the least in which a mesh is made and its forms are set up, much of which cannot be stopped
SIZE_POINTS = 65  # along each state, at which Gmsh is told a lattice's spacing


class Shape:
    """A domain, with `outline`: any mesh of it, which says where its walls are.

    `say` is given notes on how the drawing was read, and a line now and then while Gmsh takes long.
    """

    def __init__(self, domain: Box | MeshFile, dim: int, say: Say | None = None) -> None:
        self._domain = domain
        self._dim = dim
        self._say = say
        self._drawing: Drawing | None = None
        if isinstance(domain, Box) and not domain.holes:
            self._outline = Outline.exact(lattice_simplices(list(domain.bounds)))
        else:
            self._drawing = Drawing(domain, dim, say)
            self._outline = self._drawing.outline
        self.outline = self._outline.mesh
        self.fixed = isinstance(domain, MeshFile) and not domain.remesh
        # With two states this turns false for good if a lattice cannot be fitted, so that later meshes are alike.
        self.takes_a_lattice = not self.fixed and (dim == 2 or self.outline.is_box)

    def mesh(self, axes: list[Floats], chart: Chart) -> Mesh:
        """A mesh with the spacing of the lattice `axes`, Delaunay in the metric Σ⁻¹ where it can be."""
        if self.fixed:
            return self.outline
        _check_time_for(math.prod(map(len, axes)) * chart.outline.volumes.sum() / chart.outline.extent.prod())
        if self._dim == 3:
            return lattice_simplices(axes)
        fitted = self._fitted(axes, chart) if self.takes_a_lattice else None
        if fitted is not None:
            return Mesh(chart.to_states(fitted.points), fitted.cells)
        self.takes_a_lattice = False
        return self.graded(*_spacing_in_states(axes, chart), sides=1)

    def graded(self, axes: list[Floats], sizes: Floats, sides: float) -> Mesh:
        """Cells with those `sizes` at a lattice's points, and `sides` times the usual number round a circle."""
        if self._drawing is None:
            self._drawing = Drawing(self._domain, self._dim, self._say)
        nodes = self.node_count(axes, sizes)
        _check_time_for(nodes)
        mesh = self._drawing.graded(axes, sizes, sides, nodes)
        return bisected(self.outline, axes, sizes) if mesh is None else mesh

    def node_count(self, axes: list[Floats], sizes: Floats) -> float:
        """About how many a `graded` mesh has."""
        is_inside = self.outline.contains(tensor_points(axes)).reshape(sizes.shape)
        return float(NODES_A_CUBE * (lattice_volumes(axes) / sizes**self._dim)[is_inside].sum())

    def named_walls(self, mesh: Mesh) -> dict[str, Flags]:
        """Which of a mesh's walls belong to each of the file's physical boundaries."""
        return self._outline.named_walls(mesh)

    def gaps(self, mesh: Mesh) -> Floats:
        """About each node of a mesh, the area or volume by which it differs from the drawing."""
        has_same_walls = self._dim == 2 or np.isclose(mesh.volumes.sum(), self.outline.volumes.sum(), rtol=1e-9, atol=0)
        return self._outline.gaps(mesh, bool(has_same_walls))

    def _fitted(self, axes: list[Floats], chart: Chart) -> Mesh | None:
        name_ends = self._outline.name_ends()
        is_rectangle = chart.outline.is_box and len(straight_walls(chart.outline, name_ends)) == 4
        if is_rectangle and chart.metric[0, 1] == 0:  # then either diagonal of a cell will do
            return lattice_simplices(axes)
        return fitted_triangles(chart.outline, name_ends, axes, chart.metric)


def _check_time_for(nodes: float) -> None:
    check_deadline(SECONDS_A_NODE * nodes)


def _spacing_in_states(axes: list[Floats], chart: Chart) -> tuple[list[Floats], Floats]:
    """A lattice along the states' own axes, and at its points the side of a square as large as the cells of `axes`."""
    nodes = chart.to_states(tensor_points(axes))
    own_axes = [np.unique(np.quantile(column, np.linspace(0, 1, SIZE_POINTS))) for column in nodes.T]
    places = tensor_points(own_axes) @ chart.inverse.T
    widths = [np.interp(column, axis, np.gradient(axis)) for column, axis in zip(places.T, axes, strict=True)]
    areas = abs(np.linalg.det(chart.basis)) * np.prod(widths, axis=0)
    return own_axes, np.sqrt(areas).reshape([len(axis) for axis in own_axes])
