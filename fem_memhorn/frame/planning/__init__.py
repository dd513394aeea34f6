"""Choosing each frame and its time steps."""
