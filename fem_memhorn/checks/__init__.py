"""Grounds to trust a result: flown particles, and the paper's conditions for stability."""
