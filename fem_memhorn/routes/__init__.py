"""Where the mass can go, found with no grid, for any number of states. A scheme starts from `sketch.py`."""
