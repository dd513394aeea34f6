"""How fine a frame is at first, how fast it is refined, and how many nodes it may have."""

import numpy as np

from fem_memhorn.runtime.arrays import Floats

UNKNOWNS = {1: 4000, 2: 150_000, 3: 300_000, 4: 400_000}  # the manual's default max_unknowns, by the number of states
FEWEST = 11  # nodes along an axis


def pilot_fineness(states: int) -> float:
    return {1: 3.0, 2: 2.2, 3: 1.9, 4: 1.8}[states]


def first_fineness(states: int) -> float:
    return {1: 4.0, 2: 3.0, 3: 2.4, 4: 2.3}[states]


def refinement(states: int) -> float:
    return {1: 1.5, 2: 1.35, 3: 1.25, 4: 1.2}[states]


def cheap_still_nodes(states: int, is_targeted: bool) -> float:
    return {1: 150, 2: 1500, 3: 3000, 4: 0}[states] * (1 if is_targeted or states != 2 else 25)


def within(counts: Floats, unknowns: float) -> Floats:
    """The nodes along each axis, all scaled down alike to about that many unknowns at most."""
    counts = np.maximum(counts, FEWEST)
    scale = min(unknowns / counts.prod(), 1) ** (1 / len(counts))
    return np.maximum(counts * scale, FEWEST)
