"""Which of the model's points, curves, surfaces and volumes make the domain."""

import gmsh
import numpy as np

type Entity = tuple[int, int]  # a dimension and a tag


def is_discrete(entity: Entity) -> bool:
    """Whether it is only a mesh, as from a merged file, with no geometry behind it."""
    return bool(gmsh.model.getType(*entity).startswith("Discrete"))


def is_meshed(entity: Entity) -> bool:
    return len(gmsh.model.mesh.getElementTypes(*entity)) > 0


def are_open_cascade(entities: list[Entity]) -> bool:
    return set(entities) <= set(gmsh.model.occ.getEntities())


def domain_entities(dim: int) -> list[Entity]:
    """Those of the physical groups, or all where there are no groups."""
    groups = gmsh.model.getPhysicalGroups(dim)
    tags = {int(tag) for group in groups for tag in gmsh.model.getEntitiesForPhysicalGroup(*group)}
    return [(dim, tag) for tag in sorted(tags)] or gmsh.model.getEntities(dim)


def boundary_of(entity: Entity) -> list[Entity]:
    return [(dim, abs(tag)) for dim, tag in gmsh.model.getBoundary([entity], combined=False, oriented=False)]


def boundary_names(dim: int) -> dict[str, list[int]]:
    """The tags of the entities in each physical boundary. One with no name goes by its number."""
    names: dict[str, list[int]] = {}
    for group in gmsh.model.getPhysicalGroups(dim - 1):
        name = gmsh.model.getPhysicalName(*group) or str(group[1])
        names.setdefault(name, []).extend(gmsh.model.getEntitiesForPhysicalGroup(*group).tolist())
    return names


def remove_all_but(domain: list[Entity]) -> None:
    """Others, such as the tools that cut its holes, would be meshed too, and may overlap it."""
    needed: set[Entity] = set()
    waiting = list(domain)
    while waiting:
        entity = waiting.pop()
        if entity not in needed:
            needed.add(entity)
            waiting += boundary_of(entity) + gmsh.model.mesh.getEmbedded(*entity)
    others = set(gmsh.model.getEntities()) - needed
    gmsh.model.removeEntities(sorted(others, reverse=True))


def joined(domain: list[Entity]) -> list[Entity]:
    """The parts, once those that touch share their boundaries."""
    gmsh.model.mesh.clear()
    if len(domain) > 1 and are_open_cascade(domain):
        gmsh.option.setNumber("Geometry.OCCBooleanPreserveNumbering", 1)
        domain, _ = gmsh.model.occ.fragment(domain[:1], domain[1:])
        gmsh.model.occ.synchronize()
    else:
        gmsh.model.geo.removeAllDuplicates()
        gmsh.model.geo.synchronize()
    return domain


def cracked_entities(dim: int) -> dict[Entity, list[int]]:
    """For each copy that the Crack plugin has made, the tags of the entities that it has copied."""
    from scipy.spatial import KDTree  # slow to load, and seldom needed

    entities = [entity for entity in gmsh.model.getEntities(dim - 1) if is_meshed(entity)]
    centres = {entity: _cell_centres(entity) for entity in entities}
    same_place = 1e-9 * np.ptp(np.vstack([np.zeros((1, 3)), *centres.values()]))
    found = {}
    for copy in filter(is_discrete, entities):
        tree = KDTree(centres[copy])
        older = [entity for entity in entities if entity < copy]
        originals = [tag for _, tag in older if tree.query(centres[dim - 1, tag])[0].max() < same_place]
        if originals:
            found[copy] = originals
    return found


def _cell_centres(entity: Entity) -> np.ndarray:
    kinds = gmsh.model.mesh.getElementTypes(*entity)
    centres = [gmsh.model.mesh.getBarycenters(kind, entity[1], fast=False, primary=True) for kind in kinds]
    return np.concatenate(centres).reshape(-1, 3)
