"""Meshes as arrays, and making them with Gmsh. Nothing here needs DOLFINx."""
