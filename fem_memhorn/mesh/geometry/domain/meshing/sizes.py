"""Cell sizes that suit the solver, in place of those in the user's file."""

import gmsh
import numpy as np

from .entities import Entity, boundary_of, is_discrete
from .messages import Floats, Recipe, Request
from .units import Units

# Gmsh's numbers for its algorithms on surfaces, and in volumes.
MESH_ADAPT = 1
FRONTAL_DELAUNAY = 6
DELAUNAY = 1
HXT = 10

# With two states the outline's walls are those of every mesh. With three, each finer mesh gets more sides.
SIDES_OF_A_CIRCLE = {2: 96, 3: 24}
OUTLINE_CELLS = {2: 40, 3: 6}  # along its longest side
# Rounded edges would ask for any number of nodes. They may have this many on an outline, or that share of a mesh's.
OUTLINE_WALL_NODES = 10_000
WALL_SHARE = 0.5


def choose_sizes(request: Request, extent: float, units: Units) -> None:
    """Sizes that follow the curved walls, and any grading. `extent` is the longest side of the model."""
    dim = request.dim
    is_outline = request.sizes is None
    side_angle = 2 * np.pi / (SIDES_OF_A_CIRCLE[dim] * request.sides)
    # The built-in kernel finds curvature by differences, so roughly that Gmsh can spend hours on an arc.
    is_built_in = not gmsh.model.occ.getEntities()
    wall_nodes = OUTLINE_WALL_NODES if is_outline else WALL_SHARE * request.nodes
    is_usual = request.recipe == Recipe.USUAL
    _forget_own_sizes()
    options = {
        "MeshSizeMin": 0 if is_built_in or dim == 2 else _least_size(side_angle, wall_nodes),
        "MeshSizeMax": extent / OUTLINE_CELLS[dim] if is_outline else extent,
        "MeshSizeExtendFromBoundary": 0,
        "MeshSizeFromCurvature": 0 if is_built_in else 2 * np.pi / side_angle + 1e-9,  # Gmsh rounds it down
        "LcIntegrationPrecision": 1e-4,
        "Algorithm": FRONTAL_DELAUNAY if is_usual else MESH_ADAPT,
        # HXT is the quicker on large meshes, and the other recipe swaps the two.
        "Algorithm3D": DELAUNAY if is_outline == is_usual else HXT,
        "MeshSizeFactor": 1,
        "Optimize": 1,
        # Beside a rounded edge or a cusp no cell can have the usual quality of 0.3, and HXT would go on trying.
        "OptimizeThreshold": 0.3 if is_outline else 0.1,
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", float(value))
    if is_built_in:
        _size_arcs(dim, side_angle)
    if request.axes is not None and request.sizes is not None:
        _follow(units.axes_in_model(request.axes), request.sizes / units.scale)
    elif dim == 3:
        for face in _curved_faces():  # flat faces and volumes need no small cells to show the shape
            gmsh.model.mesh.setSizeFromBoundary(*face, 1)


def _forget_own_sizes() -> None:
    gmsh.model.mesh.field.setAsBackgroundMesh(0)  # or else Gmsh looks for a removed field, and crashes
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)
    gmsh.model.mesh.removeConstraints()
    switches = ("MeshSizeFromPoints", "MeshSizeFromParametricPoints", "RecombineAll", "Recombine3DAll")
    for name in (*switches, "SubdivisionAlgorithm", "MeshOnlyVisible"):
        gmsh.option.setNumber(f"Mesh.{name}", 0)
    gmsh.option.setNumber("Mesh.ElementOrder", 1)


def _curved_faces() -> list[Entity]:
    return [face for face in gmsh.model.getEntities(2) if gmsh.model.getType(*face) != "Plane"]


def _least_size(side_angle: float, most_nodes: float) -> float:
    """Of the cells, so that the curved faces have no more nodes than that. Zero if they would not anyway."""
    faces = [face for face in _curved_faces() if face in gmsh.model.occ.getEntities(2)]
    areas = np.array([gmsh.model.occ.getMass(*face) for face in faces])
    per_length = np.array([_curvature(face) for face in faces]) / side_angle
    if areas @ per_length**2 <= most_nodes:
        return 0.0
    candidates = per_length.max() * np.geomspace(1, 1e-6, 200)
    nodes = np.minimum(candidates[:, None], per_length) ** 2 @ areas
    return float(1 / candidates[np.argmax(nodes <= most_nodes)])


def _curvature(face: Entity) -> float:
    """A typical value, from a few points along the diagonal of its parameters."""
    low, high = gmsh.model.getParametrizationBounds(*face)
    parameters = np.linspace(low, high, 9)[1:-1]
    return float(np.median(abs(gmsh.model.getCurvature(*face, parameters.ravel()))))


def _follow(axes: list[Floats], sizes: Floats) -> None:
    """As a background field, which Gmsh reads far faster than it calls back."""
    axes = [axis + 1e-6 * (axis - axis.mean()) for axis in axes]  # so that it holds the walls too
    corners: list[tuple[int, ...]] = [(0, 0), (1, 0), (1, 1), (0, 1)]
    coordinates = list(np.meshgrid(*axes, indexing="ij"))
    if len(axes) == 2:
        kind = "SQ"  # scalars on quadrangles
        coordinates.append(np.zeros_like(sizes))
    else:
        kind = "SH"  # on hexahedra
        corners = [(*corner, level) for level in (0, 1) for corner in corners]
    windows = [tuple(slice(1, None) if is_far else slice(-1) for is_far in corner) for corner in corners]
    rows = np.stack([values[window].ravel() for values in (*coordinates, sizes) for window in windows], axis=1)
    view = gmsh.view.add("sizes")
    gmsh.view.addListData(view, kind, len(rows), rows.ravel())
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)


def _size_arcs(dim: int, side_angle: float) -> None:
    """Give a size to each curve that bends, and to each curved face and its edges."""
    curves = [curve for curve in gmsh.model.getEntities(1) if not is_discrete(curve)]
    on_arcs = {curve: _side_length(curve, side_angle) for curve in curves if gmsh.model.getType(*curve) != "Line"}
    sizes = dict(on_arcs)
    for face in _curved_faces() if dim == 3 else []:
        edges = boundary_of(face)
        size = min((on_arcs.get(edge, np.inf) for edge in edges), default=np.inf)
        for entity in (face, *edges):
            sizes[entity] = min(size, sizes.get(entity, np.inf))

    def size_at(dim: int, tag: int, _x: float, _y: float, _z: float, usual: float) -> float:
        return min(usual, sizes.get((dim, tag), usual))

    if on_arcs:
        gmsh.model.mesh.setSizeCallback(size_at)


def _side_length(curve: Entity, side_angle: float) -> float:
    """Short enough that no side turns by more than the angle."""
    (start,), (end,) = gmsh.model.getParametrizationBounds(*curve)
    points = gmsh.model.getValue(*curve, np.linspace(start, end, 1000)).reshape(-1, 3)
    chords = np.diff(points, axis=0)
    lengths = np.maximum(np.linalg.norm(chords, axis=1), 1e-300)
    turns = np.linalg.norm(np.diff(chords / lengths[:, None], axis=0), axis=1)
    if_all_as_sharp = (turns / lengths[1:]).max() * lengths.sum()
    angle = min(if_all_as_sharp, 4 * turns.sum())  # a cusp would ask for any number of sides
    sides = max(angle / side_angle - 0.01, 1)  # round-off must not add a side
    return float(lengths.sum() / sides)
