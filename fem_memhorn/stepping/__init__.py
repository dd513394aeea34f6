"""Implicit time steps by SNES and KSP, for any discretisation in space."""
