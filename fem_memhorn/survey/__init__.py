"""One look at the problem before any grid: its channels, its jumps, and where its densities lie."""
