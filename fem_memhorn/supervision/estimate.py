"""The best estimate of the cost from a sequence of grids, and its error, source by source.

Errors in space and in time often cancel between two grids, so they are taken apart: a pair of solves on
the same nodes gives the error in time, and the rest of each change is put down to the nodes. Upwinding
fades far faster than the rest of that, and with the other sign, so its measured share is taken out first.
So is the saving from rounding a target's jumps, which jumps about with the jumps' places among the nodes.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

from scipy.optimize import brentq

from fem_memhorn.supervision.state import Level

JUMP_ORDER = 1.0  # in space: a jump is rounded over one cell
LEAST_RATIO = 1.1  # of the cell sizes of two unrelated meshes that are worth comparing
# Shares of a correction that stay in doubt. With one pair of grids they allow for an order of about 1.8 in place of 2.
PAIR_DOUBT = 0.25
HIGH_ORDER_DOUBT = 1.0  # in place of 4, the differences reach 6 and more on the smoothest problems
TIME_DOUBT = 0.2
LAYOUT_DOUBT = 2.0  # a frame laid anew moves differently, and has another error in time
FEW_STEPS = 10  # with so few the order does not show yet, and all of the correction is in doubt
BRIEF_THIRD_ORDER = 3.0**3  # with a feature in time, only a third of the steps go before, in or after it
CONFIRMED_DOUBT = 0.1  # when a third grid has shown the order
ROUGH_DOUBT = 0.3  # even then, since it matters where a jump falls between the nodes, or how the nodes are graded
UNSHARED = 0.6  # of what the recursion left on an earlier grid; the rest is left on the last too, and cancels
UPWIND_DOUBT = 0.15  # its share is found to first order only
CLIFF_DOUBT = 0.3  # of a cell: how far from its place a jump of the terminal cost seems to be
ROUNDING_DOUBT = 0.04  # and that of rounding a jump as if no mass had far to go
MUCH_COARSER = 2.0  # times the cell size: an error in time that was measured there gives only the size of this one
LARGEST_CORRECTION = 0.2  # of the cost: grids that ask for more are too coarse for their errors to follow any order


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
        """The sources are independent, so their squares add."""
        return math.hypot(self.space or 0, self.time or 0, self.recursion, self.region)


@dataclass
class SpaceResult:
    """The result for one set of nodes, as the steps vanish."""

    size: float  # of the cells
    cost: float
    noise: float  # its error from other sources than that size
    is_split: bool  # from the nodes before, so that all the cells shrank alike
    hidden: float  # what the next order may hide from the grids that end here


def solved_run(levels: list[Level]) -> list[Level]:
    """The latest levels whose costs may be compared."""
    is_solved = itertools.takewhile(lambda level: level["outcome"] == "done" and "mesh" in level, reversed(levels))
    return list(is_solved)[::-1]


def estimate(levels: list[Level], states: int, order: float, smooth: bool, least_scale: float = 0.0) -> Estimate:
    """From a `solved_run`, for a scheme of that order in space. Shares of the cost are of at least `least_scale`."""
    last = levels[-1]
    in_time = _time_constants(levels, states, smooth)
    found: list[SpaceResult] = []
    for level in {level["mesh"]: level for level in levels}.values():
        upwinding, rounding = level.get("upwinding", 0.0), level.get("rounding", 0.0)
        upwinding, cliff = (upwinding, 0.0) if smooth else (0.0, upwinding)  # at a cliff only its size is known
        cost = level["cost_at_limit"] - upwinding + rounding
        cost -= in_time[level.get("layout")][0] / level["steps"] ** 2
        unfinished = UNSHARED * level["remainder"] * (level is not last)
        noise = math.hypot(UPWIND_DOUBT * upwinding, ROUNDING_DOUBT * rounding, unfinished)
        hidden = level.get("next_order", 0.0) * abs(cost)
        hidden = math.hypot(hidden, CLIFF_DOUBT * cliff)
        found.append(SpaceResult(_cell_size(level, states), cost, noise, level.get("split", False), hidden))
    correction, space = _in_space(_well_apart(found), order, smooth)
    cost, time_doubt = found[-1].cost + correction, in_time[last.get("layout")][1]
    if space is None or (time_doubt is None and levels[0]["steps"] != last["steps"]):
        cost, space = last["cost_at_limit"], None  # correcting one error of several may as well do harm
    time = None if time_doubt is None else time_doubt / last["steps"] ** 2
    own = last["cost_at_limit"]
    if space is not None and abs(cost - own) > LARGEST_CORRECTION * max(abs(own), least_scale):
        time_correction = -in_time[last.get("layout")][0] / last["steps"] ** 2
        space += abs(cost - own - time_correction)
        time = None if time is None else time + abs(time_correction)
        cost = own
    return Estimate(cost, space, time, last["remainder"], last["leak"] * abs(cost))


def _cell_size(level: Level, states: int) -> float:
    return level.get("cell_size") or level["unknowns"] ** (-1 / states)


def _time_constants(levels: list[Level], states: int, smooth: bool) -> dict[Any, tuple[float, float | None]]:
    """For each layout. One with no pair of its own borrows the size of the last measured error, but not its sign.

    It cannot where there is a cliff, whose error in time depends on how the nodes gather at it.
    """
    has_cliff = not smooth and any(level.get("upwinding") for level in levels)
    found: dict[Any, tuple[float, float | None]] = {}
    borrowed = None
    for layout, group in itertools.groupby(levels, lambda level: level.get("layout")):
        constant, doubt = _time_constant(list(group), states, smooth)
        found[layout] = constant, borrowed if doubt is None else doubt
        if doubt is not None and not has_cliff:
            borrowed = math.hypot(LAYOUT_DOUBT * constant, doubt)
    return found


def _time_constant(levels: list[Level], states: int, smooth: bool) -> tuple[float, float | None]:
    """c in the error c / steps², and the doubt about it."""
    constants, noise, share = [], 0.0, 0.0
    for early, late in itertools.pairwise(levels):
        if early["mesh"] == late["mesh"] and early["steps"] != late["steps"]:
            span = early["steps"] ** -2 - late["steps"] ** -2
            change, noise = late.get("step_change"), 0.0
            if change is None:  # then the recursion went on meanwhile
                change = late["cost_at_limit"] - early["cost_at_limit"]
                noise = abs(early["remainder"] - late["remainder"]) / span
            constants.append(-change / span)
            measured_on = late
            share = max(TIME_DOUBT if smooth else ROUGH_DOUBT, (FEW_STEPS / early["steps"]) ** 2)
    if not constants:
        return 0.0, None
    doubt = share * abs(constants[-1])
    if len(constants) > 1:
        least = (CONFIRMED_DOUBT if smooth else ROUGH_DOUBT) * abs(constants[-1])
        doubt = max(abs(constants[-1] - constants[-2]), least)
    last, constant = levels[-1], constants[-1]
    dropped_steps = last["steps"] < max(level["steps"] for level in levels)  # the shorter were tried on other nodes
    is_from_coarser = _cell_size(measured_on, states) > MUCH_COARSER * _cell_size(last, states)
    if dropped_steps or is_from_coarser or last.get("is_bang_bang"):
        doubt = max(doubt, abs(constant))
    if last.get("is_bang_bang"):  # the switch falls anew among the nodes, so a change has no steady sign
        constant = 0.0
    # A term of the third order can hide the second from a pair. Its constant is taken to be the cost.
    third = BRIEF_THIRD_ORDER if levels[-1].get("has_instants") else 1.0
    return constant, math.hypot(doubt, noise, third * levels[-1]["cost_at_limit"] / levels[-1]["steps"])


def _well_apart(nodes: list[SpaceResult]) -> list[SpaceResult]:
    """Without the meshes that are nearly as fine as the next: the change between such a pair is mostly jitter."""
    kept = nodes[-1:]
    for earlier in nodes[-2::-1]:
        if kept[0].is_split or earlier.size >= LEAST_RATIO * kept[0].size:
            kept.insert(0, earlier)
    return kept if len(kept) > 1 else nodes


def _in_space(nodes: list[SpaceResult], order: float, smooth: bool) -> tuple[float, float | None]:
    """Richardson's correction to the last cost, and its error."""
    if len(nodes) < 2 or nodes[-1].size >= nodes[-2].size:
        return 0.0, None

    def weight(power: float, last: int = -1) -> float:
        return float(1 / ((nodes[last - 1].size / nodes[last].size) ** power - 1))

    def correction(power: float, last: int = -1) -> float:
        return (nodes[last].cost - nodes[last - 1].cost) * weight(power, last)

    def gap(power: float) -> float:
        """Between the limits that the last pair of grids and the pair before point to."""
        return nodes[-1].cost + correction(power) - nodes[-2].cost - correction(power, -2)

    is_clean = smooth and nodes[-1].is_split
    least = order / 2 if smooth else JUMP_ORDER
    power, doubt = order, (HIGH_ORDER_DOUBT if order > 2 else PAIR_DOUBT) * abs(correction(order))
    is_pair = len(nodes) < 3 or nodes[-2].size >= nodes[-3].size
    if is_pair and not smooth and not nodes[-1].is_split:
        # Unrelated meshes meet the jumps differently, so their one change may be jitter, which a correction magnifies.
        power, doubt = math.inf, abs(correction(least))
    elif is_pair:
        if not is_clean:
            power = order if smooth else math.sqrt(least * order)
            doubt = abs(correction(least) - correction(order))
    elif gap(JUMP_ORDER) * gap(order) < 0:
        power = brentq(gap, JUMP_ORDER, order)
        doubt = (CONFIRMED_DOUBT if is_clean else ROUGH_DOUBT) * abs(correction(power))
        if smooth:  # then a lower order is a sign of terms that compete
            doubt = max(doubt, abs(correction(power) - correction(order)))
    elif abs(gap(JUMP_ORDER)) < abs(gap(order)) and correction(order) * correction(order, -2) > 0:
        power = JUMP_ORDER  # hardly converging yet
        doubt = min(ROUGH_DOUBT * abs(correction(power)) + abs(gap(power)), abs(correction(power)))
    else:  # faster than expected, or changing sign: a small last change may be chance
        doubt = CONFIRMED_DOUBT * abs(correction(order)) if is_clean else abs(correction(least) - correction(order))
        between_pairs = math.sqrt(nodes[-3].size / nodes[-1].size)
        doubt = max(doubt, abs(gap(order)) / (between_pairs ** (order + 1) - 1))
    if is_pair or not smooth:  # at jumps a third grid cannot tell the next order from jitter
        doubt = math.hypot(doubt, nodes[-1].hidden)
    noise = math.hypot(nodes[-1].noise * (1 + weight(power)), nodes[-2].noise * weight(power))
    return correction(power), math.hypot(doubt, noise)
