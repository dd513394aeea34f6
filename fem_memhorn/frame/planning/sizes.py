"""How fine a frame is at first, how fast it is refined, and how many nodes it may have."""

import numpy as np

from fem_memhorn.runtime.arrays import Floats

UNKNOWNS = {1: 4000, 2: 150_000, 3: 300_000, 4: 400_000}  # the manual's default max_unknowns, by the number of states
FEWEST = 11  # nodes along an axis
LEAST_FINENESS = 2.3
MOST_STILL_NODES = 3000
UNTARGETED = 25  # times as many can be afforded in a plane, with no recursion


def pilot_fineness(states: int) -> float:
    """With fewer states a node along an axis costs less, so more are spent."""
    return 1.4 + 1.6 / states


def refinement(states: int) -> float:
    """Of the nodes along each axis. The unknowns then grow by half with one state, and about double with more."""
    return 1 + 1 / (states + 1)


def first_fineness(states: int) -> float:
    """Of the first real grid. It falls with the states as the pilot's does."""
    return max(12 / (states + 2), LEAST_FINENESS)


def cheap_still_nodes(states: int, is_targeted: bool) -> float:
    """At fineness 1. A still frame that needs no more is the best buy."""
    nodes = min(15 * 10**states, MOST_STILL_NODES)
    # With no target only S must be resolved, and nodes that move across its cliffs would overshoot.
    return UNTARGETED * nodes if states == 2 and not is_targeted else nodes


def within(counts: Floats, unknowns: float) -> Floats:
    """The nodes along each axis, all scaled down alike to about that many unknowns at most."""
    counts = np.maximum(counts, FEWEST)
    scale = min(unknowns / counts.prod(), 1) ** (1 / len(counts))
    return np.maximum(counts * scale, FEWEST)
