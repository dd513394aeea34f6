"""Asking Gmsh for a mesh of a shape, in a process of its own."""
