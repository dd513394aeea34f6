"""The best estimate of the cost from a sequence of grids, and its error, source by source.

Errors in space and in time often cancel between two grids, so they are taken apart: a pair of solves on
the same nodes gives the error in time, and the rest of each change is put down to the nodes.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

from scipy.optimize import brentq

type Level = dict[str, Any]

LEAST_ORDER = 0.8  # edges and corners give about one
TIME_DOUBT = 0.5  # of the correction in time, which is what is left if the order is 1.5 and not 2
LEAST_DOUBT = 0.25  # of a correction whose order has been observed


@dataclass
class Estimate:
    """Errors are absolute, and None where the grids so far cannot tell."""

    cost: float
    space: float | None
    time: float | None
    recursion: float  # the unfinished recursion, the finite penalty and the floor
    region: float  # the part of the space that the grid leaves out

    @property
    def is_complete(self) -> bool:
        return self.space is not None and self.time is not None

    @property
    def total(self) -> float:
        return (self.space or 0) + (self.time or 0) + self.recursion + self.region


def solved_run(levels: list[Level]) -> list[Level]:
    """The latest levels whose costs may be compared."""
    is_solved = itertools.takewhile(lambda level: level["outcome"] == "done" and "mesh" in level, reversed(levels))
    return list(is_solved)[::-1]


def estimate(levels: list[Level], states: int, order: float) -> Estimate:
    """From a `solved_run`, for a scheme of that order in space."""
    last = levels[-1]
    in_time = {
        layout: _time_constant(list(group))
        for layout, group in itertools.groupby(levels, lambda level: level.get("layout"))
    }
    _, time_doubt = in_time[last.get("layout")]
    meshes = list({level["mesh"]: level for level in levels}.values())
    sizes = [level["unknowns"] ** (-1 / states) for level in meshes]
    costs = [level["cost_at_limit"] - in_time[level.get("layout")][0] / level["steps"] ** 2 for level in meshes]
    correction, space = _in_space(sizes, costs, order)
    time = None if time_doubt is None else time_doubt / last["steps"] ** 2
    return Estimate(costs[-1] + correction, space, time, last["remainder"], last["leak"] * abs(costs[-1]))


def _time_constant(levels: list[Level]) -> tuple[float, float | None]:
    """c in the error c / steps², and the doubt about it."""
    constants = [
        (early["cost_at_limit"] - late["cost_at_limit"]) / (early["steps"] ** -2 - late["steps"] ** -2)
        for early, late in itertools.pairwise(levels)
        if early["mesh"] == late["mesh"] and early["steps"] != late["steps"]
    ]
    if not constants:
        return 0.0, None
    if len(constants) == 1:
        return constants[0], TIME_DOUBT * abs(constants[0])
    return constants[-1], max(abs(constants[-1] - constants[-2]), LEAST_DOUBT * abs(constants[-1]))


def _in_space(sizes: list[float], costs: list[float], order: float) -> tuple[float, float | None]:
    """Richardson's correction to the last cost, and its error."""
    if len(sizes) < 2 or sizes[-1] >= sizes[-2]:
        return 0.0, None

    def correction(power: float, last: int = -1) -> float:
        return float((costs[last] - costs[last - 1]) / ((sizes[last - 1] / sizes[last]) ** power - 1))

    # Two grids cannot show the order, so allow for half of it.
    unconfirmed = abs(correction(order / 2) - correction(order))
    if len(sizes) < 3 or sizes[-2] >= sizes[-3]:
        return correction(order), unconfirmed

    def gap(power: float) -> float:
        """Between the limits that the last pair of grids and the pair before point to."""
        return costs[-1] + correction(power) - costs[-2] - correction(power, -2)

    if gap(LEAST_ORDER) * gap(order) < 0:
        observed = correction(brentq(gap, LEAST_ORDER, order))
        return observed, max(abs(observed - correction(order)), LEAST_DOUBT * abs(observed))
    if abs(gap(LEAST_ORDER)) < abs(gap(order)) and math.copysign(1, correction(order) * correction(order, -2)) > 0:
        return correction(1), abs(correction(1))  # hardly converging yet
    # Faster than expected, or changing sign: a small last change may be chance.
    return correction(order), max(unconfirmed, abs(gap(order)) / 4)
