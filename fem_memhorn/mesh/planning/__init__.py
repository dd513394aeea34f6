"""Choosing each mesh and its time steps."""
