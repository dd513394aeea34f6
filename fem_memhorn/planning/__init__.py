"""Choosing meshes and time steps for domains with walls."""
