"""What the solver asks of the Gmsh process, and what it gets back. Both sides import it, so it needs only NumPy."""

import enum
import pickle
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]

REQUEST = "request.pickle"
REPLY = "reply.pickle"


class Recipe(enum.StrEnum):
    """The ways to mesh a shape, in the order in which they are tried."""

    USUAL = enum.auto()
    OTHER_ALGORITHMS = enum.auto()
    CURVES_ONLY = enum.auto()  # of a plane shape, which the solver then fills itself
    OWN_SIZES = enum.auto()  # those in the user's file


class Fault(enum.StrEnum):
    NO_GMSH = enum.auto()
    FILE = enum.auto()
    RECIPE = enum.auto()  # another one may do


@dataclass
class Request:
    """The shape is a file at `path`, or a `box` less `holes`, each a centre and a radius. All is in states."""

    dim: int
    recipe: str = Recipe.USUAL.value
    path: str | None = None
    box: Floats | None = None
    holes: list[Floats] = field(default_factory=list)
    is_fixed: bool = False  # the file's own cells are wanted, and not just its shape
    has_cracks: bool = False  # the script runs the Crack plugin
    joins: bool = False  # parts that touch are to share their boundaries
    # A graded mesh has the `sizes` at the points of a lattice with those `axes`. Without them it is an outline.
    axes: list[Floats] | None = None
    sizes: Floats | None = None
    sides: float = 1.0  # times the usual number round a circle
    nodes: float = 0.0  # about how many those sizes ask for


@dataclass
class Reply:
    """Points have three columns. A facet is a cell of one of the file's curves, or with three states its surfaces."""

    points: Floats
    cells: Ints
    parts: Ints  # the surface or volume of each cell
    has_geometry: bool  # or else it is only a mesh
    is_given: bool  # the cells are the user's own, and cannot be made anew
    measure: float | None  # the exact area or volume, if the geometry can tell it
    facets: Ints
    facet_entities: Ints  # the curve or surface of each
    bulges: Floats  # the mean step from each facet to the curved wall that it stands for
    names: dict[str, list[int]]  # the entities of each physical boundary
    cracks: list[int]  # the entities that are walls of no thickness
    boundaries: list[list[int]]  # the entities round each part


def send(path: Path, fields: dict[str, Any]) -> None:
    """As plain fields, since the two processes know these classes under different names."""
    path.write_bytes(pickle.dumps(fields))


def receive(path: Path) -> dict[str, Any]:
    fields: dict[str, Any] = pickle.loads(path.read_bytes())
    return fields


def as_place(x: Floats) -> str:
    return f"({', '.join(f'{coordinate:.4g}' for coordinate in x)})"
