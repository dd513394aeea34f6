"""Finding the jumps of the coefficients and the end densities: the places in the state where they jump."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_memhorn.model import Coefficient, Condition, Problem
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.survey.traces import reads_time

ZOOMS = 10  # each keeps a quarter of a segment, and a jump is what outlasts them all
JUMP = 0.01  # of the function's rise along the segment; a square root's cusp leaves a tenth of this
PAIR_LOOKS = 3  # times at which a crowd's pair terms are read
FAINT = 1e-4  # of its range over all the segments: a lower jump is a table's or single precision's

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
    horizon, jumping, timed = np.array(problem.horizon), set(), set()
    starts, sides = np.vstack([look.starts for look in along]), np.vstack([look.sides for look in along])

    def is_jumping(part: Coefficient, looks: list[Segments]) -> bool:
        return any(has_jump(functools.partial(_read, part, fold, look.t), look.starts, look.sides) for look in looks)

    for part in (problem.drift, problem.input, problem.noise, problem.state_cost):
        if part.symbols - {"t"}:
            is_timed = reads_time(part, horizon, fold(starts))
            if is_jumping(part, along if is_timed else [Segments(horizon[0], starts, sides)]):
                jumping.add(part.key)
                timed.update([part.key] * is_timed)
    for condition, look in zip(problem.conditions, at_conditions, strict=True):
        if condition.cost is not None and is_jumping(condition.cost, [look]):
            jumping.add(condition.cost.key)
    for term in (problem.crowd.pair_cost, problem.crowd.pair_drift) if problem.crowd else ():
        if term is not None and any(_pair_jumps(term, fold, look) for look in along[:: 1 + len(along) // PAIR_LOOKS]):
            jumping.add(term.key)
    return Jumps(frozenset(jumping), frozenset(timed))


def _pair_jumps(term: Coefficient, fold: Field, look: Segments) -> bool:
    """As one agent passes through another, or by one that is elsewhere."""
    others = fold(np.vstack([look.starts + look.sides / 3, np.roll(look.starts, 1, 0)]))
    starts, sides, n = np.tile(look.starts, (2, 1)), np.tile(look.sides, (2, 1)), others.shape[1]
    read = functools.partial(_read, term, lambda x: np.c_[fold(x[:, :n]), x[:, n:]], look.t)
    return has_jump(read, np.c_[starts, others], np.c_[sides, 0 * sides])


def has_jump(field: Field, starts: Floats, sides: Floats, least: float = FAINT) -> bool:
    """Whether any component jumps on those segments, by more than the share `least` of its range.

    Of each segment the quarter is kept whose rise is least like the others', so that a slope hides nothing.
    """
    quarters, enough = np.linspace(0, 1, 5)[:, None, None], None
    for _ in range(ZOOMS):
        if not len(starts):
            return False
        values = columns(field, (starts + quarters * sides).reshape(-1, starts.shape[1])).reshape(5, len(starts), -1)
        if enough is None:
            ranges = np.ptp(values, axis=(0, 1)) + 0.01 * abs(values).max((0, 1)) + 1e-300
            enough = np.maximum(JUMP * np.ptp(values, axis=0), least * ranges)
        rises = np.diff(values, axis=0)
        usual = (rises.sum(0) - rises.max(0) - rises.min(0)) / 2  # the median of four
        oddness = (abs(rises - usual) / enough).max(2)
        kept = oddness.max(0) > 1
        sides, enough = sides[kept] / 4, enough[kept]
        starts = starts[kept] + oddness[:, kept].argmax(0)[:, None] * sides
    return bool(len(starts))


def columns(field: Field, x: Floats) -> Floats:
    """Its values as (points, components), also if it is the same at all."""
    values = field(x)
    return np.broadcast_to(values.reshape(len(values), -1), (len(x), values[0].size))


def _read(part: Coefficient, fold: Field, t: float, x: Floats) -> Floats:
    """The segments may reach where no node will, so a value that is not finite is no error yet."""
    values = part.unchecked(t, fold(x))
    return np.where(np.isfinite(values), values, 0)
