"""From the user's domain to its outline, and from that to meshes of a wanted spacing."""

from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.mesh.geometry.bisection import bisected
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.mesh import Mesh, lattice_simplices
from fem_memhorn.mesh.geometry.meshing.process import Say, run_gmsh
from fem_memhorn.mesh.geometry.soundness import checked_mesh, count_pieces, distinct, has_seams, overlap, welded
from fem_memhorn.mesh.geometry.triangulation import fitted_triangles
from fem_memhorn.model import Box, MeshFile
from fem_memhorn.runtime.arrays import Floats


class Shape:
    """A domain, with `outline`: any mesh of it, which says where its walls are.

    `say` is given a line now and then while Gmsh takes long.
    """

    def __init__(self, domain: Box | MeshFile, dim: int, say: Say | None = None) -> None:
        self._domain, self._dim, self._say = domain, dim, say
        self._is_given = False  # as a mesh, which can be refined but not made anew
        self._needs_joining = False
        self.fixed = isinstance(domain, MeshFile) and not domain.remesh
        if isinstance(domain, Box) and not domain.holes:
            self.outline = lattice_simplices(list(domain.bounds))
        else:
            self.outline = self._from_gmsh()

    @property
    def takes_a_lattice(self) -> bool:
        return not self.fixed and (self._dim == 2 or self.outline.is_box)

    def mesh(self, axes: list[Floats], chart: Chart) -> Mesh:
        """A mesh with the spacing of the lattice `axes`, Delaunay in the metric Σ⁻¹ where it can be."""
        if self.fixed:
            return self.outline
        if self._dim == 2:
            is_plain = chart.outline.is_box and chart.metric[0, 1] == 0  # then either diagonal of a cell will do
            mesh = lattice_simplices(axes) if is_plain else fitted_triangles(chart.outline, axes, chart.metric)
            return Mesh(chart.to_states(mesh.points), mesh.cells)
        return lattice_simplices(axes)

    def graded(self, axes: list[Floats], sizes: Floats, sides: float) -> Mesh:
        """Tetrahedra with those `sizes` at a lattice's points, and `sides` times the usual number round a circle."""
        if self._is_given:
            return bisected(self.outline, axes, sizes)
        return self._from_gmsh(grading={"axes": axes, "sizes": sizes, "sides": sides})

    def _from_gmsh(self, **request: Any) -> Mesh:
        domain = self._domain
        request |= {"dim": self._dim, "remesh": not self.fixed}
        try:
            mesh = self._mesh_box(domain, request) if isinstance(domain, Box) else self._mesh_file(domain, request)
            if "grading" not in request and (pieces := count_pieces(mesh)) > 1:
                raise InputError(f"the domain falls into {pieces} pieces that no path connects")
        except InputError as error:
            if isinstance(domain, Box):
                raise InputError(f"domain.holes: {error}") from None
            cause = str(error).removeprefix(f"{domain.path}: ").removeprefix(f"{domain.path.resolve()}: ")
            raise InputError(f"domain.file: {domain.path}: {cause}") from None
        return mesh

    def _mesh_file(self, file: MeshFile, request: dict[str, Any]) -> Mesh:
        meshed = run_gmsh(request | {"join": self._needs_joining}, file.path, self._say)
        self._is_given = meshed.is_given
        mesh = checked_mesh(meshed.points, distinct(meshed.cells), self._dim)
        if (point := overlap(mesh)) is not None:
            raise InputError(
                f"its parts overlap, as at ({', '.join(f'{x:.4g}' for x in point)}). Cut a hole with "
                "BooleanDifference, or unite the parts with BooleanUnion or BooleanFragments"
            )
        # A seam in a connected mesh that is the user's own may be a thin wall, and meant.
        is_own = self.fixed or self._is_given
        if not has_seams(mesh) or (is_own and count_pieces(mesh) == 1):
            return mesh
        if not has_seams(whole := welded(mesh)):
            return whole
        if self._needs_joining or self._is_given:
            raise InputError(
                "its parts touch, but do not share their curves or nodes. Join them with Coherence, or with "
                'BooleanFragments after SetFactory("OpenCASCADE")'
            )
        self._needs_joining = True
        return self._mesh_file(file, request)

    def _mesh_box(self, box: Box, request: dict[str, Any]) -> Mesh:
        """Gmsh's tolerances are absolute, so it gets the box at unit size."""
        dim, low, scale = len(box.bounds), box.bounds[:, 0], np.ptp(box.bounds, axis=1).max()
        request["box"] = (box.bounds - low[:, None]) / scale
        request["holes"] = [np.r_[np.subtract(hole.center, low), hole.radius] / scale for hole in box.holes]
        if grading := request.get("grading"):
            axes = [(axis - start) / scale for axis, start in zip(grading["axes"], low, strict=True)]
            request["grading"] = grading | {"axes": axes, "sizes": grading["sizes"] / scale}
        meshed = run_gmsh(request, None, self._say)
        meshed.points[:, :dim] = np.clip(low + scale * meshed.points[:, :dim], *box.bounds.T)
        return checked_mesh(meshed.points, meshed.cells, dim)
