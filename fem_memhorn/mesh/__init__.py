"""The scheme for walls and obstacles: finite elements on a fixed mesh."""
