"""The two sweeps of an epoch, in DOLFINx and PETSc."""
