"""Frames as arrays. Nothing here needs PETSc."""
