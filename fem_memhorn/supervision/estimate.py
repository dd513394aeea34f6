"""The best estimate of the cost from a sequence of grids, and its error, source by source.

Errors in space and in time often cancel between two grids, so they are taken apart: a pair of solves on
the same nodes gives the error in time, and the rest of each change is put down to the nodes. Upwinding
fades far faster than the rest of that, and with the other sign, so its measured share is taken out first.
So is the saving from rounding a target's jumps, which jumps about with the jumps' places among the nodes.
"""

import itertools
import math
from dataclasses import dataclass

from scipy.optimize import brentq

from fem_memhorn.supervision.state import Level
from fem_memhorn.supervision.terms import Outcome

JUMP_ORDER = 1.0  # in space: a jump is rounded over one cell
LEAST_RATIO = 1.1  # of the cell sizes of two unrelated meshes that are worth comparing
MUCH_COARSER = 2.0  # times the cell size: an error in time that was measured there gives only the size of this one
LARGEST_CORRECTION = 0.2  # of the cost: grids that ask for more are too coarse for their errors to follow any order
FEW_STEPS = 10  # with so few the order does not show yet, and all of the correction is in doubt
BRIEF_THIRD_ORDER = 3.0**3  # with a feature in time, only a third of the steps go before, in or after it

# Shares of a correction that stay in doubt.
PAIR_DOUBT = 0.25  # with one pair of grids or step counts, this allows for an order of about 1.8 in place of 2
CONFIRMED_DOUBT = 0.1  # when a third grid has shown the order
ROUGH_DOUBT = 0.3  # even then, since it matters where a jump falls between the nodes, or how the nodes are graded
LAYOUT_DOUBT = 2.0  # a frame laid anew moves differently, and has another error in time
UNSHARED = 0.6  # of what the recursion left on an earlier grid; the rest is left on the last too, and cancels
UPWIND_DOUBT = 0.15  # its share is found to first order only
ROUNDING_DOUBT = 0.04  # and that of rounding a jump as if no mass had far to go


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


@dataclass
class TimeConstant:
    """c in the error c / steps²."""

    value: float = 0.0
    doubt: float | None = None  # None if nothing has measured it


def solved_run(levels: list[Level]) -> list[Level]:
    """The latest levels whose costs may be compared."""

    def is_comparable(level: Level) -> bool:
        return level["outcome"] == Outcome.DONE and "mesh" in level

    return list(itertools.takewhile(is_comparable, reversed(levels)))[::-1]


def estimate(levels: list[Level], states: int, order: float, smooth: bool, least_scale: float = 0.0) -> Estimate:
    """From a `solved_run`, for a scheme of that order in space. Shares of the cost are of at least `least_scale`."""
    last = levels[-1]
    constants = _time_constants(levels, states, smooth)
    latest_on_each_mesh = {level["mesh"]: level for level in levels}
    results = [
        _space_result(level, constants[level.get("layout")], states, smooth, is_last=level is last)
        for level in latest_on_each_mesh.values()
    ]
    correction, space = _in_space(_well_apart(results), order, smooth)
    constant = constants[last.get("layout")]
    time = None if constant.doubt is None else constant.doubt / last["steps"] ** 2

    own_cost = last["cost_at_limit"]
    cost = results[-1].cost + correction
    hides_change_in_time = time is None and levels[0]["steps"] != last["steps"]
    if space is None or hides_change_in_time:  # correcting one error of several may as well do harm
        cost = own_cost
        space = None
    elif abs(cost - own_cost) > LARGEST_CORRECTION * max(abs(own_cost), least_scale):
        time_correction = -constant.value / last["steps"] ** 2
        space += abs(cost - own_cost - time_correction)
        time = None if time is None else time + abs(time_correction)
        cost = own_cost
    return Estimate(cost, space, time, last["remainder"], last["leak"] * abs(cost))


def _cell_size(level: Level, states: int) -> float:
    return level.get("cell_size") or level["unknowns"] ** (-1 / states)


def _space_result(level: Level, constant: TimeConstant, states: int, smooth: bool, is_last: bool) -> SpaceResult:
    bias = level.get("upwinding", 0.0)
    upwinding = bias if smooth else 0.0
    cliff = 0.0 if smooth else bias  # the cost of misplacing it by a cell, of which only the size is known
    rounding = level.get("rounding", 0.0)
    cost = level["cost_at_limit"] - upwinding + rounding - constant.value / level["steps"] ** 2
    unfinished = 0.0 if is_last else UNSHARED * level["remainder"]
    noise = math.hypot(UPWIND_DOUBT * upwinding, ROUNDING_DOUBT * rounding, unfinished)
    hidden = math.hypot(level.get("next_order", 0.0) * abs(cost), ROUGH_DOUBT * cliff)
    return SpaceResult(_cell_size(level, states), cost, noise, level.get("split", False), hidden)


def _time_constants(levels: list[Level], states: int, smooth: bool) -> dict[int | None, TimeConstant]:
    """For each layout. One with no pair of its own borrows the size of the last measured error, but not its sign.

    It cannot where there is a cliff, whose error in time depends on how the nodes gather at it.
    """
    has_cliff = not smooth and any(level.get("upwinding") for level in levels)
    constants: dict[int | None, TimeConstant] = {}
    borrowed = None
    for layout, group in itertools.groupby(levels, lambda level: level.get("layout")):
        constant = _time_constant(list(group), states, smooth)
        if constant.doubt is None:
            constant.doubt = borrowed
        elif not has_cliff:
            borrowed = math.hypot(LAYOUT_DOUBT * constant.value, constant.doubt)
        constants[layout] = constant
    return constants


def _time_constant(levels: list[Level], states: int, smooth: bool) -> TimeConstant:
    """From the pairs of levels that differ in their steps alone."""
    pairs = [
        (early, late)
        for early, late in itertools.pairwise(levels)
        if early["mesh"] == late["mesh"] and early["steps"] != late["steps"]
    ]
    if not pairs:
        return TimeConstant()
    early, late = pairs[-1]
    value, noise = _measured_constant(early, late)
    if len(pairs) == 1:
        share = max(PAIR_DOUBT if smooth else ROUGH_DOUBT, (FEW_STEPS / early["steps"]) ** 2)
        doubt = share * abs(value)
    else:
        value_before, _ = _measured_constant(*pairs[-2])
        share = CONFIRMED_DOUBT if smooth else ROUGH_DOUBT
        doubt = max(abs(value - value_before), share * abs(value))

    last = levels[-1]
    dropped_steps = last["steps"] < max(level["steps"] for level in levels)  # the shorter were tried on other nodes
    is_from_coarser = _cell_size(late, states) > MUCH_COARSER * _cell_size(last, states)
    if dropped_steps or is_from_coarser or last.get("is_bang_bang"):
        doubt = max(doubt, abs(value))
    if last.get("is_bang_bang"):  # the switch falls anew among the nodes, so a change has no steady sign
        value = 0.0

    # A term of the third order can hide the second from a pair. Its constant is taken to be the cost.
    third_order = last["cost_at_limit"] / last["steps"]
    if last.get("has_instants"):
        third_order *= BRIEF_THIRD_ORDER
    return TimeConstant(value, math.hypot(doubt, noise, third_order))


def _measured_constant(early: Level, late: Level) -> tuple[float, float]:
    """With its error from the unfinished recursion."""
    span = early["steps"] ** -2 - late["steps"] ** -2
    change = late.get("step_change")
    if change is not None:
        return -change / span, 0.0
    change = late["cost_at_limit"] - early["cost_at_limit"]  # the recursion went on meanwhile
    return -change / span, abs(early["remainder"] - late["remainder"]) / span


def _well_apart(results: list[SpaceResult]) -> list[SpaceResult]:
    """Without the meshes that are nearly as fine as the next: the change between such a pair is mostly jitter."""
    kept = results[-1:]
    for earlier in results[-2::-1]:
        if kept[0].is_split or earlier.size >= LEAST_RATIO * kept[0].size:
            kept.insert(0, earlier)
    return kept if len(kept) > 1 else results


@dataclass
class Pair:
    """Richardson's extrapolation from two sets of nodes, for an error of any power of the cells' size."""

    coarse: SpaceResult
    fine: SpaceResult

    def weight(self, power: float) -> float:
        return float(1 / ((self.coarse.size / self.fine.size) ** power - 1))

    def correction(self, power: float) -> float:
        return (self.fine.cost - self.coarse.cost) * self.weight(power)

    def spread(self, power: float, other: float) -> float:
        return abs(self.correction(power) - self.correction(other))


def _in_space(results: list[SpaceResult], order: float, smooth: bool) -> tuple[float, float | None]:
    """Richardson's correction to the last cost, and its error."""
    if len(results) < 2 or results[-1].size >= results[-2].size:
        return 0.0, None
    pair = Pair(*results[-2:])
    has_third = len(results) > 2 and results[-2].size < results[-3].size
    if has_third:
        power, doubt = _power_from_three(Pair(*results[-3:-1]), pair, order, smooth)
    else:
        power, doubt = _power_from_two(pair, order, smooth)
    if not (has_third and smooth):  # at jumps a third grid cannot tell the next order from jitter
        doubt = math.hypot(doubt, pair.fine.hidden)
    weight = pair.weight(power)
    noise = math.hypot(pair.fine.noise * (1 + weight), pair.coarse.noise * weight)
    return pair.correction(power), math.hypot(doubt, noise)


def _least_order(order: float, smooth: bool) -> float:
    return order / 2 if smooth else JUMP_ORDER


def _power_from_two(pair: Pair, order: float, smooth: bool) -> tuple[float, float]:
    """The power to extrapolate with, and the doubt that it leaves."""
    least = _least_order(order, smooth)
    if smooth and pair.fine.is_split:
        # A higher order is less sure: in place of 4, the differences reach 6 and more on the smoothest problems.
        doubt = abs(pair.correction(order))
        return order, doubt if order > 2 else PAIR_DOUBT * doubt
    if smooth:
        return order, pair.spread(least, order)
    if pair.fine.is_split:
        return math.sqrt(least * order), pair.spread(least, order)
    # Unrelated meshes meet the jumps differently, so their one change may be jitter, which a correction magnifies.
    return math.inf, abs(pair.correction(least))


def _power_from_three(before: Pair, pair: Pair, order: float, smooth: bool) -> tuple[float, float]:
    """Likewise, where the pair before shows the true power."""

    def gap(power: float) -> float:
        """Between the limits that the two pairs point to."""
        return pair.fine.cost + pair.correction(power) - before.fine.cost - before.correction(power)

    is_clean = smooth and pair.fine.is_split
    if gap(JUMP_ORDER) * gap(order) < 0:
        power = brentq(gap, JUMP_ORDER, order)
        doubt = (CONFIRMED_DOUBT if is_clean else ROUGH_DOUBT) * abs(pair.correction(power))
        if smooth:  # then a lower order is a sign of terms that compete
            doubt = max(doubt, pair.spread(power, order))
        return power, doubt

    keeps_sign = pair.correction(order) * before.correction(order) > 0
    if keeps_sign and abs(gap(JUMP_ORDER)) < abs(gap(order)):  # hardly converging yet
        correction = abs(pair.correction(JUMP_ORDER))
        return JUMP_ORDER, min(ROUGH_DOUBT * correction + abs(gap(JUMP_ORDER)), correction)

    # Faster than expected, or changing sign: a small last change may be chance.
    if is_clean:
        doubt = CONFIRMED_DOUBT * abs(pair.correction(order))
    else:
        doubt = pair.spread(_least_order(order, smooth), order)
    ratio_of_pairs = math.sqrt(before.coarse.size / pair.fine.size)
    return order, max(doubt, abs(gap(order)) / (ratio_of_pairs ** (order + 1) - 1))
