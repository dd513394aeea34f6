"""Cell sizes that suit the solver, in place of those in the user's file."""

from typing import Any

import gmsh
import numpy as np

DELAUNAY, FRONTAL_DELAUNAY, HXT = 1, 6, 10
_HEXAHEDRON = [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
SIDES_OF_A_CIRCLE = {2: 96, 3: 24}


def is_discrete(entity: tuple[int, int]) -> bool:
    """Whether it is only a mesh, as from a merged file, with no geometry behind it."""
    return bool(gmsh.model.getType(*entity).startswith("Discrete"))


def choose_sizes(dim: int, grading: dict[str, Any] | None, scale: float) -> None:
    """Replace the file's own sizes by ones that follow curved walls, and any `grading`.

    That gives `sizes` at the points of a lattice with those `axes`, and how many times as many `sides` a circle gets.
    """
    sides = SIDES_OF_A_CIRCLE[dim] * (grading["sides"] if grading else 1)
    box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    gmsh.model.mesh.field.setAsBackgroundMesh(0)  # or else Gmsh looks for a removed field, and crashes
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)
    gmsh.model.mesh.clear([entity for entity in gmsh.model.getEntities() if not is_discrete(entity)])
    gmsh.model.mesh.removeConstraints()
    # The built-in kernel finds curvature by differences, so roughly that Gmsh can spend hours on an arc.
    is_built_in = not gmsh.model.occ.getEntities()
    options = {
        "MeshSizeMin": 0,
        "MeshSizeMax": np.ptp(box, axis=0).max() / (1 if grading else 40 if dim == 2 else 6),
        "MeshSizeFactor": 1,
        "MeshSizeFromPoints": 0,
        "MeshSizeFromParametricPoints": 0,
        "MeshSizeExtendFromBoundary": grading is None and not (is_built_in and dim == 2),
        "MeshSizeFromCurvature": 0 if is_built_in else sides,
        "LcIntegrationPrecision": 1e-4,
        "Algorithm": FRONTAL_DELAUNAY,
        "Algorithm3D": HXT if grading else DELAUNAY,
        "ElementOrder": 1,
        "RecombineAll": 0,
        "Recombine3DAll": 0,
        "SubdivisionAlgorithm": 0,
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", float(value))
    if is_built_in and (walls := _wall_sizes(dim, 2 * np.pi / sides)):
        gmsh.model.mesh.setSizeCallback(lambda *place: min(place[-1], walls.get(place[:2], place[-1])))
    if grading:
        _follow([np.array(axis) / scale for axis in grading["axes"]], np.array(grading["sizes"]) / scale)


def _follow(axes: list[Any], sizes: Any) -> None:
    """As a background field, which Gmsh reads far faster than it calls back."""
    axes = [axis + 1e-6 * (axis - axis.mean()) for axis in axes]  # so that it holds the walls too
    fields = [*np.meshgrid(*axes, indexing="ij"), sizes]
    corners = [tuple(slice(k, k - 1 or None) for k in corner) for corner in _HEXAHEDRON]
    data = np.stack([field[corner].ravel() for field in fields for corner in corners], axis=1)
    view, field = gmsh.view.add("sizes"), gmsh.model.mesh.field.add("PostView")
    gmsh.view.addListData(view, "SH", len(data), data.ravel())
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)


def _wall_sizes(dim: int, side_angle: float) -> dict[tuple[int, int], float]:
    """A size for each curve that bends, and for each curved face and its edges."""
    curves = [curve for curve in gmsh.model.getEntities(1) if not is_discrete(curve)]
    sizes = {curve: _side_length(curve, side_angle) for curve in curves if gmsh.model.getType(*curve) != "Line"}
    on_curves = dict(sizes)
    for face in gmsh.model.getEntities(2):
        edges = gmsh.model.getBoundary([face], combined=False, oriented=False)
        bent = [on_curves[edge] for edge in edges if edge in on_curves]
        if dim == 3 and bent and gmsh.model.getType(*face) != "Plane":
            for entity in (face, *edges):
                sizes[entity] = min([*bent, sizes.get(entity, np.inf)])
    return sizes


def _side_length(curve: tuple[int, int], side_angle: float) -> float:
    """Short enough that no side turns by more than the angle."""
    (start,), (end,) = gmsh.model.getParametrizationBounds(*curve)
    points = gmsh.model.getValue(*curve, np.linspace(start, end, 1000)).reshape(-1, 3)
    chords = np.diff(points, axis=0)
    lengths = np.maximum(np.linalg.norm(chords, axis=1), 1e-300)
    turns = np.linalg.norm(np.diff(chords / lengths[:, None], axis=0), axis=1)
    # The second bound is for a cusp, which would ask for any number of sides.
    angle = min((turns / lengths[1:]).max() * lengths.sum(), 4 * turns.sum())
    return float(lengths.sum() / max(angle / side_angle - 0.01, 1))
