"""Sinkhorn with memory, on any discretisation."""
