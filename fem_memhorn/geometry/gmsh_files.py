"""Everything that asks Gmsh for a mesh of a shape.

Run as a script, this meshes one request in a process of its own, so that a file which crashes
Gmsh, or a script that says `Exit`, cannot take the solver with it. It imports nothing else
from the package, to start quickly.
"""

import contextlib
import ctypes
import json
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

TRIANGLE, QUADRANGLE, TETRAHEDRON = 2, 3, 4
SIDES_OF_A_CIRCLE = {2: 96, 3: 24}


@contextlib.contextmanager
def _signals_kept() -> Iterator[None]:
    """Gmsh's start and end reset signal handlers, SIGTERM's among them, behind Python's back."""
    get, put = ctypes.pythonapi.PyOS_getsig, ctypes.pythonapi.PyOS_setsig
    get.restype, put.argtypes = ctypes.c_void_p, [ctypes.c_int, ctypes.c_void_p]
    handlers = {number: get(number) for number in range(1, 32)}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if get(number) != handler:
                put(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextlib.contextmanager
def session() -> Iterator[None]:
    """A quiet Gmsh, which leaves alone any model that the caller has open."""
    ours = not gmsh.isInitialized()
    if ours:
        with _signals_kept():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
    terminal = gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.option.setNumber("General.Terminal", terminal)
        if ours:
            with _signals_kept():
                gmsh.finalize()


def _cut_holes(bounds: list[list[float]], holes: list[list[float]]) -> None:
    occ, dim = gmsh.model.occ, len(bounds)
    low, size = np.array(bounds)[:, 0], np.ptp(bounds, axis=1)
    if dim == 2:
        box = occ.addRectangle(*low, 0, *size)
        tools = [occ.addDisk(x, y, 0, radius, radius) for x, y, radius in holes]
    else:
        box = occ.addBox(*low, *size)
        tools = [occ.addSphere(*hole) for hole in holes]
    if not occ.cut([(dim, box)], [(dim, tool) for tool in tools])[0]:
        raise ValueError("the holes cover the whole box")
    occ.synchronize()


def _choose_sizes(dim: int, spacing: list[list[list[float]]] | None) -> None:
    """Replace the file's own sizes by ones that follow curved walls, and `spacing` if given."""
    box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)
    gmsh.model.mesh.clear()
    gmsh.model.mesh.removeConstraints()
    options = {
        "MeshSizeMin": 0,
        "MeshSizeMax": np.ptp(box, axis=0).max() / (40 if dim == 2 else 6),
        "MeshSizeFactor": 1,
        "MeshSizeFromPoints": 0,
        "MeshSizeExtendFromBoundary": spacing is None,
        "MeshSizeFromCurvature": SIDES_OF_A_CIRCLE[dim],
        "RecombineAll": 0,
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", float(value))
    if spacing is not None:
        tables = [np.array(table) for table in spacing]

        def size(_dim: int, _tag: int, x: float, y: float, z: float, limit: float) -> float:
            sides = [np.interp(at, *table) for at, table in zip((x, y, z), tables, strict=True)]
            return min(limit, 1.25 * (sides[0] * sides[1] * sides[2]) ** (1 / 3))

        gmsh.model.mesh.setSizeCallback(size)


def _simplices(dim: int) -> tuple[Any, Any]:
    """The cells of the physical groups, or all cells where there are no groups."""
    gmsh.model.mesh.setOrder(1)
    groups = gmsh.model.getPhysicalGroups(dim)
    entities = {tag for group in groups for tag in gmsh.model.getEntitiesForPhysicalGroup(*group)} or {-1}
    blocks = []
    for entity in sorted(entities):
        for kind, _, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            if kind == QUADRANGLE:
                nodes = nodes.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]]
            elif kind not in (TRIANGLE, TETRAHEDRON):
                name = gmsh.model.mesh.getElementProperties(kind)[0]
                raise ValueError(f"it has {name} cells; mesh it with tetrahedra")
            blocks.append(nodes.reshape(-1, dim + 1))
    if not blocks:
        raise ValueError(f"it has no {'surface' if dim == 2 else 'volume'} cells, which {dim} states need")
    tags, points, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    return points.reshape(-1, 3)[order], np.searchsorted(tags[order], np.vstack(blocks))


def _mesh(request: dict[str, Any]) -> tuple[Any, Any]:
    dim = request["dim"]
    if "box" in request:
        _cut_holes(request["box"], request["holes"])
    else:
        gmsh.merge(request["path"])
        gmsh.option.setNumber("General.Terminal", 0)
    found = gmsh.model.getDimension()
    if found < 2:
        raise ValueError("it defines no surface or volume")
    if found != dim:
        raise ValueError(f"it is {found}-dimensional, but the problem has {dim} states")
    if request["generate"]:
        if request["remesh"]:
            _choose_sizes(dim, request.get("spacing"))
        gmsh.model.mesh.generate(dim)
    for _ in range(request.get("halvings", 0)):
        gmsh.model.mesh.refine()
    if error := gmsh.logger.getLastError():
        raise ValueError(error)
    return _simplices(dim)


def main(folder: Path) -> None:
    try:
        with session():
            points, cells = _mesh(json.loads((folder / "request.json").read_text()))
    except Exception as error:  # Gmsh raises bare Exception
        (folder / "error.txt").write_text(str(error), "utf-8", "replace")
    else:
        np.savez(folder / "mesh.npz", points=points, cells=cells)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
