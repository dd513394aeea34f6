"""Meshes as plain arrays: built by Gmsh, searched and walked without DOLFINx."""
