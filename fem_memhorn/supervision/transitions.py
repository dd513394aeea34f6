"""What each change of course does to the state. All are collective.

Each asks the level for what it needs before it changes anything, so that a stop leaves a state that can be resumed.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_memhorn.recursion.discretisation import MORE_STEPS, Discretisation, Grid, Successor
from fem_memhorn.recursion.iteration import Iteration, Secants
from fem_memhorn.supervision.evidence import FINISHED, Evidence
from fem_memhorn.supervision.state import Findings, SoundResult, State
from fem_memhorn.supervision.terms import Action, Outcome, Stopover

MISMATCHES = (0.0, 0.5, 0.8, 0.95, 1.0)  # closer together toward 1, where states lose their input

type Transition = Callable[[State, Discretisation, Evidence], None]


class NoSuchGrid(Exception):
    """The settings allow no grid of the kind that a transition needs. The course stays as it was."""


def raise_penalty(state: State, _level: Discretisation, evidence: Evidence) -> None:
    state.phases = evidence.penalties.phases
    state.penalty = evidence.penalties.next_penalty
    state.iteration.rejections = 0


def retreat(state: State, _level: Discretisation, evidence: Evidence) -> None:
    lower = evidence.penalties.fallback
    assert lower is not None
    record_level(state, evidence)
    multiplier = lower.multiplier
    if multiplier is None:  # it was found on an earlier grid
        multiplier = state.iteration.multiplier * (lower.penalty / state.penalty)
    state.iteration = Iteration(multiplier)
    state.penalty = lower.penalty
    state.tally.retreats += 1


def match_channels(state: State, _level: Discretisation, _evidence: Evidence) -> None:
    state.iteration = Iteration(np.zeros_like(state.iteration.multiplier))
    state.mismatch = MISMATCHES[0]
    state.tally.has_matched_channels = True


def raise_mismatch(state: State, _level: Discretisation, _evidence: Evidence) -> None:
    state.iteration = Iteration(state.iteration.multiplier)
    state.mismatch = min(mismatch for mismatch in MISMATCHES if mismatch > state.mismatch)


def add_steps(state: State, level: Discretisation, _evidence: Evidence) -> None:
    state.grid = _with_more_steps(level)
    state.iteration = Iteration(state.iteration.multiplier)
    state.tally.step_rises += 1


def shorten_steps(state: State, level: Discretisation, evidence: Evidence) -> None:
    """Unlike `add_steps` it leaves a sound result, so that is recorded and the acceleration keeps what it learnt."""
    grid = _with_more_steps(level)
    record_level(state, evidence)
    state.grid = grid
    state.iteration = Iteration(state.iteration.multiplier, secants=state.iteration.secants)
    state.tally.step_shortenings += 1


def refine(state: State, level: Discretisation, evidence: Evidence) -> None:
    first = evidence.penalties.first_on_next_grid(evidence.outcome)
    assert first.multiplier is not None
    # With a field at every time, they are too long to carry.
    carries_secants = evidence.outcome is Outcome.DONE and not evidence.size.pilot and not level.dual.has_field
    secants = state.iteration.secants if carries_secants else Secants()
    vectors = [first.multiplier, *secants.moves, *secants.responses]
    is_sound = evidence.outcome is not Outcome.LEAKING
    may_drop_steps = evidence.accuracy.may_drop_steps(evidence.phase)
    successor = level.finer(state.iteration.multiplier, vectors, is_sound, may_drop_steps)
    if successor is None:
        raise NoSuchGrid

    record_level(state, evidence)
    count = len(secants.moves)
    carried = Secants(successor.changes[:count], successor.changes[count:], secants.radius) if count else Secants()
    state.grid = successor.grid
    state.iteration = Iteration(successor.multiplier, secants=carried)
    state.penalty = first.penalty
    state.phases = [replace(phase, multiplier=None) for phase in state.phases]
    state.tally.refinements += 1


def fall_back(state: State, level: Discretisation, evidence: Evidence) -> None:
    _start_again(state, level.safer(), evidence)


def widen(state: State, level: Discretisation, evidence: Evidence) -> None:
    assert level.coverage is not None
    successor = level.coverage.wider()
    state.routes = level.coverage.routes()  # the rivals are held from now on, even if no grid can be afforded for them
    _start_again(state, successor, evidence)
    state.tally.widenings += 1


TRANSITIONS: dict[Action, Transition] = {
    Action.RAISE_PENALTY: raise_penalty,
    Action.RETREAT: retreat,
    Action.MATCH_CHANNELS: match_channels,
    Action.RAISE_MISMATCH: raise_mismatch,
    Action.ADD_STEPS: add_steps,
    Action.SHORTEN_STEPS: shorten_steps,
    Action.REFINE: refine,
    Action.FALL_BACK: fall_back,
    Action.WIDEN: widen,
}


def record_level(state: State, evidence: Evidence) -> None:
    """Of the grid and the penalty that are being left."""
    level = evidence.level
    if evidence.outcome in (*FINISHED, Outcome.STUCK) and not evidence.size.pilot:
        state.phases = evidence.penalties.phases
    state.levels.append(level)


def remember_if_sound(state: State, evidence: Evidence) -> None:
    """Before any change of course. A result that leaks is better than none."""
    is_sound = evidence.outcome in (*FINISHED, Outcome.SHORT)
    is_first = state.last_sound is None and evidence.outcome is Outcome.LEAKING
    if evidence.figures is not None and (is_sound or is_first):
        state.last_sound = SoundResult(
            state.grid, state.iteration.multiplier, state.penalty, state.mismatch, state.phases, list(state.levels)
        )


def go_back(state: State) -> None:
    """To the last sound result, keeping the record of all the epochs that came after."""
    sound = state.last_sound
    assert sound is not None
    state.grid = sound.grid
    state.iteration = Iteration(sound.multiplier)
    state.penalty = sound.penalty
    state.mismatch = sound.mismatch
    state.phases = sound.phases
    state.levels = sound.levels
    state.last_sound = None
    state.phase_began = state.climb_began = len(state.records)
    state.findings = state.findings.for_next_iterate()


def _start_again(state: State, successor: Successor | None, evidence: Evidence) -> None:
    if successor is None:
        raise NoSuchGrid
    if evidence.figures is not None:
        record_level(state, evidence)
    if state.levels:  # no later cost may be compared with those so far
        last = state.levels[-1]
        label = Stopover.PILOT if last["outcome"] == Stopover.PILOT else Stopover.DRAFT
        state.levels[-1] = last | {"outcome": label, "lost": False}
    state.grid = successor.grid
    state.iteration = Iteration(successor.multiplier)
    state.penalty = evidence.request.first_penalty()
    state.phases = []
    state.findings = Findings()


def _with_more_steps(level: Discretisation) -> Grid:
    return level.with_steps(math.ceil(MORE_STEPS * level.size.steps))
