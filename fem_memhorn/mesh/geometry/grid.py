"""A mesh with its time steps."""

from dataclasses import dataclass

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
