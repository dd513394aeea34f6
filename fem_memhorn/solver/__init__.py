"""The recursion and the loops around it."""
