"""The search for every route that can carry mass. It needs no grid, and leaves out the noise."""
