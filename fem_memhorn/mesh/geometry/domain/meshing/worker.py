"""Reading a shape and meshing it, inside the Gmsh process."""

import signal

import gmsh
import numpy as np

from .cells import Nodes, bulges
from .curvature import gmsh_knows_curvature, rough_bulges
from .entities import (
    Entity,
    are_open_cascade,
    boundary_names,
    boundary_of,
    cracked_entities,
    domain_entities,
    is_discrete,
    is_meshed,
    joined,
    remove_all_but,
)
from .messages import Floats, Ints, Recipe, Reply, Request, as_place
from .sizes import choose_sizes
from .units import Units

# Gmsh halves the edges of walls that seem to cross, and tries again. Where they truly touch, each try takes far longer.
MOST_RETRIES = 5
# There it may also loop for ever. So a recipe gets about a hundred times the processor time that it should need.
PATIENCE_SECONDS = {2: 2.0, 3: 20.0}
SECONDS_A_NODE = 0.005


def read_shape(request: Request) -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MaxRetries", MOST_RETRIES)
    if request.box is not None:
        _cut_holes(request.box, request.holes, Units.of(request))
    else:
        _read(request.path)
    found = gmsh.model.getDimension()
    if found < 2:
        raise ValueError("it defines no surface or volume")
    if found != request.dim:
        raise ValueError(f"it is {found}-dimensional, but the problem has {request.dim} states")


def mesh_shape(request: Request) -> Reply:
    dim = request.dim
    units = Units.of(request)
    scale = units.scale
    domain = domain_entities(dim)
    copies = cracked_entities(dim) if request.has_cracks else {}
    # Other sizes could make the facets of a merged surface cross.
    has_merged_mesh = any(is_discrete(face) and face not in copies for face in gmsh.model.getEntities(2))
    is_given = has_merged_mesh or request.recipe == Recipe.OWN_SIZES
    if request.joins:
        domain = joined(domain)
    names = _with_originals(boundary_names(dim), copies)
    measure = scale**dim * sum(gmsh.model.occ.getMass(*part) for part in domain) if are_open_cascade(domain) else None
    if not is_given:
        extent = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0).max()
        gmsh.model.mesh.clear()
        remove_all_but(domain)
        choose_sizes(request, extent, units)
    if not all(is_meshed(part) or is_discrete(part) for part in domain):  # a script may have meshed itself
        if not (request.is_fixed or has_merged_mesh):  # those have no other recipe
            _generate(1, request)
            node_count = len(gmsh.model.mesh.getNodes()[0]) + request.nodes
            signal.setitimer(signal.ITIMER_PROF, PATIENCE_SECONDS[dim] + SECONDS_A_NODE * node_count)  # it kills
        if request.recipe != Recipe.CURVES_ONLY:
            _generate(dim, request)
        signal.setitimer(signal.ITIMER_PROF, 0)

    nodes = Nodes()
    cells, parts = nodes.simplices(dim, domain)
    if not len(cells) and request.recipe != Recipe.CURVES_ONLY:
        raise ValueError(f"it has no {'surface' if dim == 2 else 'volume'} cells, which {dim} states need")
    facets, facet_entities = nodes.simplices(dim - 1, gmsh.model.getEntities(dim - 1))
    is_outline = request.sizes is None
    steps = _bulges(domain, nodes.points[facets], facet_entities) if is_outline else np.zeros((len(facets), 3))
    return Reply(
        points=units.to_states(nodes.points),
        cells=cells,
        parts=parts,
        has_geometry=not has_merged_mesh,
        is_given=is_given,
        measure=measure,
        facets=facets,
        facet_entities=facet_entities,
        bulges=scale * steps,
        names=names,
        cracks=[tag for originals in copies.values() for tag in originals],
        boundaries=[[tag for _, tag in boundary_of(part)] for part in domain],
    )


def _cut_holes(bounds: Floats, holes: list[Floats], units: Units) -> None:
    occ = gmsh.model.occ
    dim = len(bounds)
    size = np.ptp(bounds, axis=1) / units.scale
    holes = [np.r_[hole[:dim] - units.origin[:dim], hole[dim]] / units.scale for hole in holes]
    if dim == 2:
        box = occ.addRectangle(0, 0, 0, *size)
        tools = [occ.addDisk(x, y, 0, radius, radius) for x, y, radius in holes]
    else:
        box = occ.addBox(0, 0, 0, *size)
        tools = [occ.addSphere(*hole) for hole in holes]
    if tools:
        remaining, _ = occ.cut([(dim, box)], [(dim, tool) for tool in tools])
        if not remaining:
            raise ValueError("the holes cover the whole box")
    occ.synchronize()


def _read(path: str | None) -> None:
    gmsh.logger.start()
    gmsh.merge(path)
    gmsh.option.setNumber("General.Terminal", 0)
    # Gmsh only warns of a file that it cannot find, and goes on without its walls.
    for line in gmsh.logger.get():
        if "Unable to open file" in line:
            raise ValueError(line.removeprefix("Warning: "))
    gmsh.logger.stop()
    if complaint := gmsh.logger.getLastError():
        raise ValueError(complaint)


def _with_originals(names: dict[str, list[int]], copies: dict[Entity, list[int]]) -> dict[str, list[int]]:
    """A name on a crack's copy passes to the entities that it copied, which outlast it."""
    originals = {tag: tags for (_, tag), tags in copies.items()}
    return {name: [own for tag in tags for own in originals.get(tag, [tag])] for name, tags in names.items()}


def _generate(dim: int, request: Request) -> None:
    try:
        gmsh.model.mesh.generate(dim)
        complaint = gmsh.logger.getLastError()
    except Exception as error:
        complaint = str(error)
    if complaint:
        raise ValueError(f"{complaint}{_place_of_failure(request)}")


def _place_of_failure(request: Request) -> str:
    """As a phrase, if Gmsh knows it."""
    nodes = gmsh.model.mesh.getLastNodeError()
    entities = gmsh.model.mesh.getLastEntityError()
    if len(nodes):
        place = gmsh.model.mesh.getNode(nodes[0])[0]
    elif entities:
        place = np.reshape(gmsh.model.getBoundingBox(*entities[0]), (2, 3)).mean(0)
    else:
        return ""
    return f", near {as_place(Units.of(request).to_states(place)[: request.dim])}"


def _bulges(domain: list[Entity], corners: Floats, facet_entities: Ints) -> Floats:
    """Cells of the second order have their middle nodes on the true walls. This spoils the domain's own cells."""
    dim = domain[0][0]
    is_free_form = are_open_cascade(domain) and not gmsh_knows_curvature()  # there those nodes take minutes to place
    if not is_free_form and not any(map(is_discrete, gmsh.model.getEntities(dim - 1))):
        gmsh.model.mesh.clear(gmsh.model.getEntities(dim))
        gmsh.option.setNumber("Mesh.HighOrderOptimize", 0)
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
        gmsh.model.mesh.setOrder(2)
    measure = rough_bulges if is_free_form else bulges
    found = np.zeros((len(corners), 3))
    for tag in np.unique(facet_entities).tolist():
        is_own = facet_entities == tag
        found[is_own] = measure((dim - 1, tag), corners[is_own])
    return found
