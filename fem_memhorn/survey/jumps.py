"""Finding the jumps of the coefficients and the end densities: the places in the state where they jump."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_memhorn.model import Condition, Problem, Reads, Term
from fem_memhorn.model.functions import FUNCTION_NOISE
from fem_memhorn.runtime.arrays import TINY, Floats
from fem_memhorn.survey.traces import reads_time

ZOOMS = 10  # each keeps a quarter of a segment, and a jump is what outlasts them all
JUMP = 0.01  # of the function's rise along the segment; a square root's cusp leaves a tenth of this

type Field = Callable[[Floats], Floats]


@dataclass
class Segments:
    """Where to look, at one time."""

    t: float
    starts: Floats
    sides: Floats


@dataclass(frozen=True)
class Jumps:
    """Each is a set of the problem's keys."""

    jumping: frozenset[str] = frozenset()
    timed: frozenset[str] = frozenset()  # those of them that change with time

    def __bool__(self) -> bool:
        return bool(self.jumping)

    def __contains__(self, key: str) -> bool:
        return key in self.jumping

    def in_cost_of(self, condition: Condition) -> bool:
        return condition.cost is not None and condition.cost.key in self


def find_jumps(problem: Problem, along: list[Segments], at_conditions: list[Segments], fold: Field) -> Jumps:
    """Each condition's cost is read on its own segments. `fold` brings points into the domain."""
    horizon = np.array(problem.horizon)
    starts = np.vstack([look.starts for look in along])
    sides = np.vstack([look.sides for look in along])
    jumping: set[str] = set()
    timed: set[str] = set()
    for term in problem.terms:
        coefficient = term.coefficient
        if not coefficient.symbols - {"t"}:
            continue
        is_timed = term.time is None and reads_time(coefficient, horizon, term.arguments(fold(starts)))
        if term.time is not None:
            looks = [at_conditions[problem.condition_times.index(term.time)]]
        elif is_timed:
            looks = along
        else:
            looks = [Segments(horizon[0], starts, sides)]
        if any(_jumps_on(term, look, fold) for look in looks):
            jumping.add(coefficient.key)
            if is_timed:
                timed.add(coefficient.key)
    return Jumps(frozenset(jumping), frozenset(timed))


def _jumps_on(term: Term, look: Segments, fold: Field) -> bool:
    """Whatever else the term reads runs from each trial value to the next, so that a jump in that is found too."""
    states = look.starts.shape[1]
    starts = term.arguments(look.starts)
    further = starts[:, states:]
    sides = np.c_[look.sides, np.diff(further, axis=0, append=further[-1:])]

    def read(arguments: Floats) -> Floats:
        own, rest = np.hsplit(arguments, [states])
        if term.reads is Reads.OTHER_AGENT:
            rest = fold(rest)
        values = term.coefficient.unchecked(look.t, np.c_[fold(own), rest])
        # The segments may reach where no node will, so a value that is not finite is no error yet.
        return np.where(np.isfinite(values), values, 0)

    return has_jump(read, starts, sides)


def has_jump(field: Field, starts: Floats, sides: Floats, least: float = FUNCTION_NOISE) -> bool:
    """Whether any component jumps on those segments, by more than the share `least` of its range.

    Of each segment the quarter is kept whose rise is least like the others', so that a slope hides nothing.
    """
    quarters = np.linspace(0, 1, 5)[:, None, None]
    lowest = None  # on each segment, the lowest jump that counts
    for _ in range(ZOOMS):
        if not len(starts):
            return False
        points = (starts + quarters * sides).reshape(-1, starts.shape[1])
        values = columns(field, points).reshape(len(quarters), len(starts), -1)
        if lowest is None:
            # A function that is all but constant has no jumps in its round-off.
            ranges = np.ptp(values, axis=(0, 1)) + 0.01 * abs(values).max((0, 1)) + TINY
            lowest = np.maximum(JUMP * np.ptp(values, axis=0), least * ranges)
        rises = np.diff(values, axis=0)
        usual = (rises.sum(0) - rises.max(0) - rises.min(0)) / 2  # the median of four
        oddness = (abs(rises - usual) / lowest).max(2)
        kept = oddness.max(0) > 1
        lowest = lowest[kept]
        sides = sides[kept] / 4
        starts = starts[kept] + oddness[:, kept].argmax(0)[:, None] * sides
    return bool(len(starts))


def columns(field: Field, x: Floats) -> Floats:
    """Its values as (points, components), also if it is the same at all."""
    values = field(x)
    return np.broadcast_to(values.reshape(len(values), -1), (len(x), values[0].size))
