"""From the user's domain to its outline, and from that to meshes of a wanted spacing."""

import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.geometry import gmsh_files
from fem_memhorn.geometry.chart import Chart
from fem_memhorn.geometry.lattice import fitted_triangles, lattice_simplices, tensor_points
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.model.checks import MAX_NODES
from fem_memhorn.model.domain import Box, MeshFile
from fem_memhorn.model.text import decode, plain_signs, read_bytes

GMSH_SECONDS = 900


class Shape:
    """A domain, with `outline`: any mesh of it, which says where its walls are."""

    def __init__(self, domain: Box | MeshFile, dim: int) -> None:
        self._domain, self._dim = domain, dim
        self._is_msh = isinstance(domain, MeshFile) and domain.path.suffix.lower() == ".msh"
        self.fixed = isinstance(domain, MeshFile) and not domain.remesh
        if isinstance(domain, Box) and not domain.holes:
            self.outline = lattice_simplices(list(domain.bounds))
        else:
            self.outline = self._from_gmsh()

    def mesh(self, axes: list[Floats], chart: Chart) -> Mesh:
        """A mesh with the spacing of the lattice `axes`, Delaunay in the metric Σ⁻¹ where it can be."""
        if self.fixed:
            return self.outline
        if self._dim == 2:
            mesh = fitted_triangles(chart.outline, axes, chart.metric)
            return Mesh(chart.to_states(mesh.points), mesh.cells)
        if self.outline.is_box:
            return lattice_simplices(axes)
        if self._is_msh:
            wanted = self.outline.contains(tensor_points(axes)).sum()
            halvings = round(math.log(max(1, wanted / len(self.outline.points)), 8))
            return self._from_gmsh(halvings=halvings) if halvings else self.outline
        return self._from_gmsh(spacing=[[(axis[1:] + axis[:-1]) / 2, np.diff(axis)] for axis in axes])

    def _from_gmsh(self, **request: Any) -> Mesh:
        domain = self._domain
        request |= {"dim": self._dim, "generate": not self._is_msh, "remesh": not self.fixed}
        try:
            if isinstance(domain, Box):
                return self._checked(*_mesh_box(domain, request))
            return self._checked(*_run_gmsh(request, domain.path))
        except InputError as error:
            if isinstance(domain, Box):
                raise InputError(f"domain.holes: {error}") from None
            cause = str(error).removeprefix(f"{domain.path}: ")
            raise InputError(f"domain.file: {domain.path}: {cause}") from None

    def _checked(self, points: Floats, cells: Any) -> Mesh:
        # Version 2.2 files repeat a cell for each physical group that it is in.
        _, first = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)
        whole = Mesh.of_used_points(points, cells[np.sort(first)])
        if len(whole.points) > MAX_NODES:
            raise InputError(f"has more than the limit of {MAX_NODES:,} nodes")
        if not np.isfinite(whole.points).all():
            raise InputError("has a node that is NaN or infinite")
        if whole.extent[self._dim :].sum() > 1e-9 * whole.extent.max():
            raise InputError("is a surface in space; two states need one that lies in the x-y plane")
        mesh = Mesh(whole.points[:, : self._dim], whole.cells)
        if not mesh.volumes.min() > 1e-18 * mesh.extent.prod():
            raise InputError("has cells of no size")
        cell, side = np.nonzero(mesh.neighbours >= 0)
        links = coo_array((np.ones(len(cell)), (cell, mesh.neighbours[cell, side])), (len(mesh.cells),) * 2)
        if (pieces := connected_components(links, directed=False)[0]) > 1:
            raise InputError(f"the domain falls into {pieces} pieces that no path connects")
        return mesh


def _mesh_box(box: Box, request: dict[str, Any]) -> tuple[Floats, Any]:
    """Gmsh's tolerances are absolute, so it gets the box at unit size."""
    dim, low, scale = len(box.bounds), box.bounds[:, 0], np.ptp(box.bounds, axis=1).max()
    request["box"] = (box.bounds - low[:, None]) / scale
    request["holes"] = [np.r_[np.subtract(hole.center, low), hole.radius] / scale for hole in box.holes]
    if "spacing" in request:
        tables = zip(request["spacing"], low, strict=True)
        request["spacing"] = [[(at - start) / scale, size / scale] for (at, size), start in tables]
    points, cells = _run_gmsh(request)
    points[:, :dim] = np.clip(low + scale * points[:, :dim], *box.bounds.T)
    return points, cells


def _readable_copy(path: Path, folder: Path) -> Path:
    """The file as Gmsh can read it."""
    data = read_bytes(path)
    if path.suffix.lower() == ".geo":
        text = plain_signs(decode(data, path)).encode() + b"\n"
        if text.split() == data.split() and data.endswith(b"\n"):
            return path  # in place, so that the files it includes are found
    else:
        start = data[:24].split()
        is_binary = start[:1] == [b"$MeshFormat"] and start[2:3] == [b"1"]
        text = data if is_binary else plain_signs(decode(data, path)).lstrip().encode()
        # Gmsh would run any other content as a script.
        if not text.startswith(b"$MeshFormat"):
            raise InputError("is not a Gmsh mesh: it does not start with $MeshFormat")
    copy = folder / f"domain{path.suffix.lower()}"
    copy.write_bytes(text)
    return copy


def _run_gmsh(request: dict[str, Any], path: Path | None = None) -> tuple[Floats, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if path is not None:
            request["path"] = str(_readable_copy(path, folder))
        (folder / "request.json").write_text(json.dumps(request, default=np.ndarray.tolist))
        command = [sys.executable, "-P", gmsh_files.__file__, name]
        try:
            run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=GMSH_SECONDS)
        except subprocess.TimeoutExpired:
            raise InputError(f"Gmsh did not finish within {GMSH_SECONDS} s") from None
        if (folder / "error.txt").exists():
            cause = (folder / "error.txt").read_text("utf-8")
            raise InputError(f"cannot be meshed: {cause.replace(request.get('path', name), path.name if path else '')}")
        if not (folder / "mesh.npz").exists():
            raise InputError(f"Gmsh stopped without a mesh (exit status {run.returncode})")
        with np.load(folder / "mesh.npz") as mesh:
            return mesh["points"], mesh["cells"]
