"""The problem solved among Gaussians, as a first guess."""
