"""The script that meshes one request.

In a process of its own, a file that crashes Gmsh, or a script that says `Exit`, cannot take the
solver with it. It starts without the rest of the package, which is slow to load.
"""

import contextlib
import json
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from .cells import simplices
from .session import session
from .sizes import choose_sizes, is_discrete


class _SizesFailed(Exception):
    """The sizes chosen here did not suit the shape, as when two curved walls nearly touch."""


def _cut_holes(bounds: list[list[float]], holes: list[list[float]]) -> None:
    occ, dim = gmsh.model.occ, len(bounds)
    low, size = np.array(bounds)[:, 0], np.ptp(bounds, axis=1)
    if dim == 2:
        box = occ.addRectangle(*low, 0, *size)
        tools = [occ.addDisk(x, y, 0, radius, radius) for x, y, radius in holes]
    else:
        box = occ.addBox(*low, *size)
        tools = [occ.addSphere(*hole) for hole in holes]
    if tools and not occ.cut([(dim, box)], [(dim, tool) for tool in tools])[0]:
        raise ValueError("the holes cover the whole box")
    occ.synchronize()


def _read(path: str) -> None:
    gmsh.logger.start()
    gmsh.merge(path)
    gmsh.option.setNumber("General.Terminal", 0)
    # Gmsh only warns of a file that it cannot find, and goes on without its walls.
    for line in gmsh.logger.get():
        if "Unable to open file" in line:
            raise ValueError(line.removeprefix("Warning: "))
    gmsh.logger.stop()


def _is_meshed(entity: tuple[int, int]) -> bool:
    return len(gmsh.model.mesh.getElementTypes(*entity)) > 0


def _domain_entities(dim: int) -> list[tuple[int, int]]:
    """Those of the physical groups, or all where there are no groups."""
    groups = gmsh.model.getPhysicalGroups(dim)
    tags = {int(tag) for group in groups for tag in gmsh.model.getEntitiesForPhysicalGroup(*group)}
    return [(dim, tag) for tag in sorted(tags)] or gmsh.model.getEntities(dim)


def _join(entities: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Make parts that touch share their boundaries."""
    gmsh.model.mesh.clear()
    if len(entities) > 1 and set(entities) <= set(gmsh.model.occ.getEntities()):
        entities, _ = gmsh.model.occ.fragment(entities[:1], entities[1:])
        gmsh.model.occ.synchronize()
    else:
        gmsh.model.geo.removeAllDuplicates()
        gmsh.model.geo.synchronize()
    return entities


def _check_dimension(dim: int) -> None:
    found = gmsh.model.getDimension()
    if found < 2:
        raise ValueError("it defines no surface or volume")
    if found != dim:
        raise ValueError(f"it is {found}-dimensional, but the problem has {dim} states")


def _mesh(request: dict[str, Any], own_sizes: bool = False) -> dict[str, Any]:
    dim = request["dim"]
    if "box" in request:
        _cut_holes(request["box"], request["holes"])
    else:
        _read(request["path"])
    _check_dimension(dim)
    entities = _domain_entities(dim)
    scale = gmsh.option.getNumber("Mesh.ScalingFactor")  # Gmsh itself applies it on saving
    # Other sizes could make the facets of a merged surface cross.
    is_given = own_sizes or any(map(is_discrete, gmsh.model.getEntities(2)))
    if request.get("join"):
        entities = _join(entities)
    if request["remesh"] and not is_given:
        choose_sizes(dim, request.get("grading"), scale)
    # A script may have made its mesh, and refined it, already.
    if not all(_is_meshed(entity) or is_discrete(entity) for entity in entities):
        try:
            gmsh.model.mesh.generate(dim)
        except Exception as error:
            if request["remesh"] and "path" in request and not is_given:
                raise _SizesFailed from error
            raise
    if complaint := gmsh.logger.getLastError():
        raise ValueError(complaint)
    points, cells = simplices(dim, entities)
    return {"points": scale * points, "cells": cells, "is_given": is_given}


def _answer(request: dict[str, Any]) -> dict[str, Any]:
    with contextlib.suppress(_SizesFailed), session():
        return _mesh(request)
    with session():
        return _mesh(request, own_sizes=True)


def main(name: str) -> None:
    folder = Path(name)
    try:
        arrays = _answer(json.loads((folder / "request.json").read_text()))
    except Exception as error:  # Gmsh raises bare Exception
        (folder / "error.txt").write_text(str(error), "utf-8", "replace")
    else:
        np.savez(folder / "mesh.npz", **arrays)
