"""Cell sizes that suit the solver, in place of those in the user's file."""

import gmsh
import numpy as np

from .curvature import curved_faces, gmsh_knows_curvature, least_size, sizes_on_walls
from .entities import Entity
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
# Rounded edges would ask for any number of nodes. They may have this many on an outline, or half of a mesh's.
OUTLINE_WALL_NODES = 3000


def choose_sizes(request: Request, extent: float, units: Units) -> None:
    """Sizes that follow the curved walls, and any grading. `extent` is the longest side of the model."""
    dim = request.dim
    is_outline = request.sizes is None
    sides = SIDES_OF_A_CIRCLE[dim] * request.sides
    wall_sizes = sizes_on_walls(dim, 2 * np.pi / sides)
    wall_nodes = OUTLINE_WALL_NODES if is_outline else request.nodes / 2
    smallest = least_size(wall_sizes, wall_nodes)
    asks_gmsh = gmsh_knows_curvature()
    is_usual = request.recipe == Recipe.USUAL
    _forget_own_sizes()
    options = {
        "MeshSizeMin": smallest,
        "MeshSizeMax": extent / OUTLINE_CELLS[dim] if is_outline else extent,
        "MeshSizeExtendFromBoundary": 0,
        "MeshSizeFromCurvature": sides if asks_gmsh else 0,
        "LcIntegrationPrecision": 1e-4,
        "Algorithm": FRONTAL_DELAUNAY if is_usual else MESH_ADAPT,
        # HXT is the quicker on large meshes, and the other recipe swaps the two.
        "Algorithm3D": DELAUNAY if is_outline == is_usual else HXT,
        "MeshSizeFactor": 1,
        "Optimize": 1,
        # Beside many rounded edges the cells cannot have the usual quality, and Gmsh would go on trying.
        "OptimizeThreshold": 0.1 if smallest else 0.3,
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", float(value))
    if wall_sizes and not asks_gmsh:
        _hold_to(wall_sizes)
    if request.axes is not None and request.sizes is not None:
        _follow(units.axes_in_model(request.axes), request.sizes / units.scale)
    elif dim == 3 and not smallest:
        for face in curved_faces():  # flat faces and volumes need no small cells to show the shape
            gmsh.model.mesh.setSizeFromBoundary(*face, 1)


def _forget_own_sizes() -> None:
    gmsh.model.mesh.field.setAsBackgroundMesh(0)  # or else Gmsh looks for a removed field, and crashes
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)
    gmsh.model.mesh.removeConstraints()
    gmsh.model.mesh.clearHomologyRequests()
    switches = ("MeshSizeFromPoints", "MeshSizeFromParametricPoints", "RecombineAll", "Recombine3DAll")
    for name in (*switches, "SubdivisionAlgorithm", "MeshOnlyVisible"):
        gmsh.option.setNumber(f"Mesh.{name}", 0)
    gmsh.option.setNumber("Mesh.ElementOrder", 1)


def _hold_to(sizes: dict[Entity, float]) -> None:
    def size_at(dim: int, tag: int, _x: float, _y: float, _z: float, usual: float) -> float:
        return min(usual, sizes.get((dim, tag), usual))

    gmsh.model.mesh.setSizeCallback(size_at)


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
