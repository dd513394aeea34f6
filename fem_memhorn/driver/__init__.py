"""A whole solve, from the choice of scheme to the published files."""
