"""Gmsh files, as users would draw and save them."""

import json

from helpers import python

# In a process of its own, since Gmsh resets the signal handlers.
SAVE = """
import json, sys, gmsh
path, geometry, dim, grouped, options = json.loads(sys.argv[1])
gmsh.initialize(readConfigFiles=False)
gmsh.open(geometry)
for _ in range(2 * grouped):
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)])
for name, value in options.items():
    gmsh.option.setNumber(f"Mesh.{name}", value)
if not len(gmsh.model.mesh.getElementTypes(dim)):
    gmsh.model.mesh.generate(dim)
gmsh.write(path)
"""


def save_msh(path, geometry, dim=2, grouped=False, **options):
    run = python("-c", SAVE, json.dumps([str(path), str(geometry), dim, grouped, {"MeshSizeMax": 0.15} | options]))
    assert run.returncode == 0, run.stderr
    return path
