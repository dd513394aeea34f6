"""The scheme for the whole space: differences on a lattice that moves with the density."""
