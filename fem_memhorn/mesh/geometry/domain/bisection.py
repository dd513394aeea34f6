"""Refining a mesh that Gmsh cannot make anew, as when it has no geometry behind it."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline

TOO_LONG = 1.9  # times the size wanted; Gmsh's own edges are about 1.3 times it
MOST_ROUNDS = 12


def bisected(mesh: Mesh, axes: list[Floats], sizes: Floats) -> Mesh:
    """With its edges halved until they suit the `sizes` at a lattice's points."""
    from mpi4py import MPI  # it must load before DOLFINx

    # isort: split
    import basix.ufl
    import dolfinx
    import ufl

    dim = mesh.dim
    wanted = RegularGridInterpolator(axes, sizes)
    low, high = np.transpose([axis[[0, -1]] for axis in axes])
    element = basix.ufl.element("Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    domain = dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.cells, ufl.Mesh(element), mesh.points)
    for _ in range(MOST_ROUNDS):
        check_deadline()
        domain.topology.create_entities(1)
        domain.topology.create_connectivity(1, dim)
        edges = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
        ends = domain.geometry.x[dolfinx.mesh.entities_to_geometry(domain, 1, edges), :dim]
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        is_long = lengths > TOO_LONG * wanted(ends.mean(1).clip(low, high))
        if not is_long.any():
            break
        domain = dolfinx.mesh.refine(domain, edges[is_long])[0]
    return Mesh(domain.geometry.x[:, :dim].copy(), domain.geometry.dofmaps[0])
