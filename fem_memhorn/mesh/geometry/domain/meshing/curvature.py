"""The cell sizes that curved walls ask for, if no side is to turn by more than an angle from the next."""

import gmsh
import numpy as np

from .entities import Entity, are_open_cascade, boundary_of, is_discrete
from .messages import Floats

SIMPLE_FACES = {"Sphere", "Cylinder", "Cone", "Torus"}


def curved_faces() -> list[Entity]:
    return [face for face in gmsh.model.getEntities(2) if gmsh.model.getType(*face) != "Plane"]


def gmsh_knows_curvature() -> bool:
    """On free-form faces it is slow and has spikes. In the built-in kernel it is so rough that an arc takes hours."""
    is_solid = gmsh.model.getDimension() == 3
    is_free_form = is_solid and any(gmsh.model.getType(*face) not in SIMPLE_FACES for face in curved_faces())
    return bool(gmsh.model.occ.getEntities()) and not is_free_form


def sizes_on_walls(dim: int, side_angle: float) -> dict[Entity, float]:
    """For each curve that bends, and for each curved face and its edges."""
    curves = [curve for curve in gmsh.model.getEntities(1) if not is_discrete(curve)]
    on_arcs = {curve: _side_length(curve, side_angle) for curve in curves if gmsh.model.getType(*curve) != "Line"}
    sizes = dict(on_arcs)
    for face in curved_faces() if dim == 3 else []:
        edges = boundary_of(face)
        if are_open_cascade([face]):
            curvature = _typical_curvature(face)
            size = side_angle / curvature if curvature else np.inf
        else:
            size = min((on_arcs.get(edge, np.inf) for edge in edges), default=np.inf)
        for entity in (face, *edges):
            sizes[entity] = min(size, sizes.get(entity, np.inf))
    return sizes


def least_size(sizes: dict[Entity, float], most_nodes: float) -> float:
    """Of the cells, so that the curved faces have no more nodes than that. Zero if they would not anyway."""
    faces = [entity for entity in sizes if entity[0] == 2]
    areas = np.array([_area(face) for face in faces])
    per_length = np.array([1 / sizes[face] for face in faces])
    if areas @ per_length**2 <= most_nodes:
        return 0.0
    candidates = per_length.max() * np.geomspace(1, 1e-6, 200)
    nodes = np.minimum(candidates[:, None], per_length) ** 2 @ areas
    return float(1 / candidates[np.argmax(nodes <= most_nodes)])


def rough_bulges(face: Entity, corners: Floats) -> Floats:
    """As `cells.bulges`, if the face were a sphere of its typical curvature. They may point to either side."""
    sides = corners - np.roll(corners, 1, axis=1)
    normals = np.cross(sides[:, 0], sides[:, 1])
    heights = _typical_curvature(face) * (sides**2).sum((1, 2)) / 24
    return np.asarray(normals * (heights / np.linalg.norm(normals, axis=1))[:, None])


def _typical_curvature(face: Entity) -> float:
    return float(np.median(abs(gmsh.model.getCurvature(*face, _parameters(face).ravel()))))


def _parameters(face: Entity) -> Floats:
    """A few pairs, along the diagonal of their range."""
    low, high = gmsh.model.getParametrizationBounds(*face)
    return np.asarray(np.linspace(low, high, 9)[1:-1])


def _area(face: Entity) -> float:
    """In the built-in kernel only roughly."""
    if are_open_cascade([face]):
        return float(gmsh.model.occ.getMass(*face))
    low, high = gmsh.model.getParametrizationBounds(*face)
    tangents = gmsh.model.getDerivative(*face, _parameters(face).ravel()).reshape(-1, 2, 3)
    stretch = np.linalg.norm(np.cross(tangents[:, 0], tangents[:, 1]), axis=1)
    return float(stretch.mean() * np.prod(high - low))


def _side_length(curve: Entity, side_angle: float) -> float:
    (start,), (end,) = gmsh.model.getParametrizationBounds(*curve)
    points = gmsh.model.getValue(*curve, np.linspace(start, end, 1000)).reshape(-1, 3)
    chords = np.diff(points, axis=0)
    lengths = np.linalg.norm(chords, axis=1)
    if not lengths.any():  # the pole of a sphere
        return np.inf
    lengths = np.maximum(lengths, np.finfo(float).tiny)
    turns = np.linalg.norm(np.diff(chords / lengths[:, None], axis=0), axis=1)
    if_all_as_sharp = (turns / lengths[1:]).max() * lengths.sum()
    angle = min(if_all_as_sharp, 4 * turns.sum())  # a cusp would ask for any number of sides
    sides = max(angle / side_angle - 0.01, 1)  # round-off must not add a side
    return float(lengths.sum() / sides)
