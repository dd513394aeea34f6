"""A first mesh of a domain, with what the drawing says of its walls: their names, and how they curve."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from fem_memhorn.mesh.geometry.domain.meshing.messages import Reply
from fem_memhorn.mesh.geometry.facets import Facets
from fem_memhorn.mesh.geometry.mesh import NUDGE, Mesh
from fem_memhorn.runtime.arrays import Flags, Floats, Ints


@dataclass
class Outline:
    mesh: Mesh
    measure: float  # the area or volume that was drawn
    bulges: Floats  # for each of the mesh's walls, how far on average the drawn wall lies outside it
    names: dict[str, Flags] = field(default_factory=dict)  # which of those walls each physical boundary has

    @classmethod
    def exact(cls, mesh: Mesh) -> "Outline":
        return cls(mesh, mesh.volumes.sum(), np.zeros(len(mesh.walls)))

    @classmethod
    def drawn(cls, mesh: Mesh, reply: Reply, left_out: float) -> "Outline":
        corners = mesh.in_unit_box(reply.points[reply.facets, : mesh.dim])
        walls = mesh.in_unit_box(mesh.centres(mesh.walls))
        steps = np.zeros_like(walls)
        if reply.bulges.any():
            _, facets = KDTree(corners.mean(1)).query(walls)  # a curved wall keeps its facets
            steps = reply.bulges[facets, : mesh.dim]
        bulges = np.vecdot(steps, mesh.wall_normals)
        measure = mesh.volumes.sum() + bulges @ mesh.wall_areas if reply.measure is None else reply.measure - left_out
        names = {}
        for name, entities in reply.names.items():
            own = corners[np.isin(reply.facet_entities, entities)]
            if len(own) and (is_named := Facets(own).distances(walls) < NUDGE * _sizes(mesh)).any():
                names[name] = is_named
        return cls(mesh, float(measure), bulges, names)

    def name_ends(self) -> Ints:
        """The nodes between a named wall and one that lacks its name."""
        walls = self.mesh.walls
        ends = [np.intersect1d(walls[is_named], walls[~is_named]) for is_named in self.names.values()]
        return np.unique(np.concatenate([np.zeros(0, np.int64), *ends]))

    def named_walls(self, mesh: Mesh) -> dict[str, Flags]:
        """Which walls of another mesh of the domain have each name."""
        own_walls = self._own_walls(mesh)
        return {name: is_named[own_walls] for name, is_named in self.names.items()}

    def gaps(self, mesh: Mesh, has_same_walls: bool) -> Floats:
        """About each node of another mesh, the area or volume between its walls and the drawn ones.

        Whatever more its size differs from the drawing's is shared among all the nodes.
        """
        gaps = np.zeros(len(mesh.points))
        if self.bulges.any():
            own_walls = self._own_walls(mesh)
            bulges = abs(self.bulges[own_walls])
            if not has_same_walls:  # a triangle's bulge goes with its area
                bulges = bulges * mesh.wall_areas / self.mesh.wall_areas[own_walls]
            np.add.at(gaps, mesh.walls, (bulges * mesh.wall_areas / mesh.dim)[:, None])
        unexplained = max(abs(mesh.volumes.sum() - self.measure) - gaps.sum(), 0)
        return np.asarray(gaps + unexplained * mesh.hat_volumes / mesh.volumes.sum())

    def _own_walls(self, mesh: Mesh) -> Ints:
        return self.mesh.nearest_walls(mesh.centres(mesh.walls))[0]


def _sizes(mesh: Mesh) -> Floats:
    """Of its walls, in units of the bounding box."""
    return np.asarray(np.linalg.norm(np.ptp(mesh.in_unit_box(mesh.points[mesh.walls]), axis=1), axis=1))
