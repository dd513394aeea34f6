"""The backward equation on a mesh, in DOLFINx."""
