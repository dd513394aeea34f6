"""Refining a mesh that has no geometry behind it, and so cannot be made anew."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import Floats

TOO_LONG = 1.9  # times the size wanted; Gmsh's own edges are about 1.3 times it
MOST_ROUNDS = 12


def bisected(mesh: Mesh, axes: list[Floats], sizes: Floats) -> Mesh:
    """With its edges halved until they suit the `sizes` at a lattice's points."""
    import basix.ufl  # here, since a policy needs the other modules of this folder without DOLFINx
    import dolfinx
    import ufl
    from mpi4py import MPI

    wanted, element = RegularGridInterpolator(axes, sizes), basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    domain = dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.cells, ufl.Mesh(element), mesh.points)
    for _ in range(MOST_ROUNDS):
        domain.topology.create_entities(1)
        domain.topology.create_connectivity(1, 3)
        every = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
        ends = domain.geometry.x[dolfinx.mesh.entities_to_geometry(domain, 1, every)]
        middles = ends.mean(1).clip(*np.array([axis[[0, -1]] for axis in axes]).T)
        long = every[np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) > TOO_LONG * wanted(middles)]
        if not len(long):
            break
        domain = dolfinx.mesh.refine(domain, long)[0]
    return Mesh(domain.geometry.x.copy(), domain.geometry.dofmaps[0])
