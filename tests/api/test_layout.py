"""Imports run one way between the package's folders."""

import ast
import graphlib
import importlib.util

import pytest
from helpers import ROOT

PACKAGE = ROOT / "fem_memhorn"


def imports(path):
    """The full names that a file imports, within functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = ".".join(path.parent.relative_to(ROOT).parts)
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def direct_uses():
    """For each folder or top-level module, the others and the outside packages that it imports."""
    uses = {}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        names = {name.removeprefix("fem_memhorn.").split(".")[0] for name in imports(path)}
        uses.setdefault(part, set()).update(names - {part})
    return uses


USES = direct_uses()


def test_no_folder_imports_one_that_imports_it():
    try:
        graphlib.TopologicalSorter(USES).prepare()
    except graphlib.CycleError as error:
        pytest.fail(f"each of these is imported by the next: {error.args[1]}")
    assert "recursion" in USES["supervision"] and "driver" in USES["api"]  # the imports were found


@pytest.mark.parametrize("part", ["recursion", "supervision"])
def test_the_recursion_and_its_supervision_know_no_discretisation(part):
    assert not USES[part] & {"mesh", "frame", "geometry", "storage", "dolfinx", "petsc4py", "gmsh", "mpi4py"}


def test_the_schemes_are_siblings_and_strangers():
    mesh, frame = ({path.name for path in (PACKAGE / part).iterdir()} for part in ("mesh", "frame"))
    assert mesh & frame >= {
        "geometry",
        "planning",
        "operator",
        "scheme.py",
        "level.py",
        "answer.py",
        "ends.py",
        "stored.py",
    }
    assert "frame" not in USES["mesh"] and "mesh" not in USES["frame"]
