"""What the rest runs on: array types, Numba, MPI, locks, and loading the optional libraries."""
