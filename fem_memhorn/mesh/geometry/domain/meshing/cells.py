"""Gmsh's elements as straight segments, triangles or tetrahedra."""

import gmsh
import numpy as np

from .entities import Entity
from .messages import Floats, Ints


class Nodes:
    """The nodes of the mesh as it now is, numbered from zero."""

    def __init__(self) -> None:
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        order = np.argsort(tags)
        self._tags = tags[order]
        self.points: Floats = coordinates.reshape(-1, 3)[order]

    def simplices(self, dim: int, entities: list[Entity]) -> tuple[Ints, Ints]:
        """The corners of the entities' cells, and the entity's tag for each."""
        blocks = [np.zeros((0, dim + 1), np.int64)]
        tags = [np.zeros(0, np.int64)]
        for entity in entities:
            for kind, _, node_tags in zip(*gmsh.model.mesh.getElements(*entity), strict=True):
                blocks.append(self._as_simplices(dim, kind, node_tags))
                tags.append(np.full(len(blocks[-1]), entity[1]))
        return np.vstack(blocks), np.concatenate(tags)

    def _as_simplices(self, dim: int, kind: int, node_tags: Ints) -> Ints:
        name, _, _, node_count, _, corner_count = gmsh.model.mesh.getElementProperties(kind)
        corners = np.searchsorted(self._tags, node_tags.reshape(-1, node_count)[:, :corner_count])
        if corner_count == dim + 1:
            return corners
        if dim == 2:
            return _split_quadrangles(self.points, corners)
        raise ValueError(f"it has {name} cells; mesh it with tetrahedra")


def _split_quadrangles(points: Floats, corners: Ints) -> Ints:
    """Two triangles each. Where a corner points inwards, only the diagonal from it lies inside."""
    x = points[corners, :2]
    ahead = np.roll(x, -1, axis=1) - x
    behind = x - np.roll(x, 1, axis=1)
    turns = behind[..., 0] * ahead[..., 1] - behind[..., 1] * ahead[..., 0]
    orientation = np.sign(turns.sum(1, keepdims=True))
    flattest = (turns * orientation).argmin(1)
    from_even_corner = corners[:, [0, 1, 2, 0, 2, 3]]
    from_odd_corner = corners[:, [1, 2, 3, 1, 3, 0]]
    return np.where(flattest[:, None] % 2, from_odd_corner, from_even_corner).reshape(-1, 3)


def bulges(entity: Entity, corners: Floats) -> Floats:
    """The mean step from each of its straight cells, with those corners, to the curved cell."""
    straight_centres = corners.mean(1)
    kinds = gmsh.model.mesh.getElementTypes(*entity)
    if len(kinds) != 1:
        return np.zeros_like(straight_centres)
    local_points, weights = gmsh.model.mesh.getIntegrationPoints(kinds[0], "Gauss2")
    _, _, places = gmsh.model.mesh.getJacobians(kinds[0], local_points, entity[1])
    curved_centres: Floats = np.average(places.reshape(-1, len(weights), 3), axis=1, weights=weights)
    if curved_centres.shape != straight_centres.shape:  # quadrangles
        return np.zeros_like(straight_centres)
    return curved_centres - straight_centres
