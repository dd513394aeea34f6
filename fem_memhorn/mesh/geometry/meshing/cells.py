"""Gmsh's elements as triangles or tetrahedra."""

from typing import Any

import gmsh
import numpy as np

TRIANGLE, QUADRANGLE, TETRAHEDRON = 2, 3, 4


def _split_quadrangles(points: Any, corners: Any) -> Any:
    """Two triangles each. Where a corner points inwards, only the diagonal from it lies inside."""
    x = points[corners, :2]
    ahead, behind = np.roll(x, -1, axis=1) - x, x - np.roll(x, 1, axis=1)
    turns = behind[..., 0] * ahead[..., 1] - behind[..., 1] * ahead[..., 0]
    flattest = (turns * np.sign(turns.sum(1, keepdims=True))).argmin(1)
    return np.where(flattest[:, None] % 2, corners[:, [1, 2, 3, 1, 3, 0]], corners[:, [0, 1, 2, 0, 2, 3]])


def simplices(dim: int, entities: list[tuple[int, int]]) -> tuple[Any, Any]:
    gmsh.model.mesh.setOrder(1)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    tags, points, blocks = tags[order], coordinates.reshape(-1, 3)[order], []
    for entity in entities:
        for kind, _, node_tags in zip(*gmsh.model.mesh.getElements(*entity), strict=True):
            nodes = np.searchsorted(tags, node_tags)
            if kind == QUADRANGLE:
                nodes = _split_quadrangles(points, nodes.reshape(-1, 4))
            elif kind not in (TRIANGLE, TETRAHEDRON):
                name = gmsh.model.mesh.getElementProperties(kind)[0]
                raise ValueError(f"it has {name} cells; mesh it with tetrahedra")
            blocks.append(nodes.reshape(-1, dim + 1))
    if not blocks:
        raise ValueError(f"it has no {'surface' if dim == 2 else 'volume'} cells, which {dim} states need")
    return points, np.vstack(blocks)
