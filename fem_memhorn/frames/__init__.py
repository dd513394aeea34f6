"""High-order differences in a frame that follows the density: the scheme that needs no walls."""
