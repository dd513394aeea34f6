"""A mesh with its time steps."""

from dataclasses import dataclass
from typing import Any

from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import Floats


@dataclass
class MeshGrid:
    mesh: Mesh
    times: Floats
    axes: list[Floats]  # the lattice that the mesh follows
    fineness: float
    pilot: bool  # first order in time, and only there to find the path
    draft: bool  # too coarse for the drift, and only a step toward a grid that is not
    # If not None, the drift along an edge e goes without upwinding up to Péclet number 1 / |central @ e|.
    central: Floats | None = None
    is_split: bool = False  # made from the grid before by shrinking all its cells alike
    on_cells: bool = False  # it takes Galerkin's form, since its edges cannot carry the problem
    damping: int = 0  # how often that form's added diffusion has been doubled
    sizes: Floats | None = None  # of an unstructured mesh's cells, as asked for at the lattice's points
    cell_size: float | None = None  # their mean as meshed, weighted by what each adds to the error


def read_grid(entries: dict[str, Any]) -> MeshGrid:
    """From a checkpoint."""
    return MeshGrid(Mesh(**entries.pop("mesh")), **entries)
