"""The terms of the state machine: how a phase stands, what can be done about it, and how a solve can end.

The values are what summaries and checkpoints store, so they never change.
"""

import enum


class Outcome(enum.StrEnum):
    """How the current phase stands. These are the machine's states."""

    RUNNING = "running"
    EASED = "eased"  # solved, but with only a part of the mismatch
    SHORT = "short"  # solved, but short of a hard target that a higher penalty may reach
    DONE = "done"
    UNREACHABLE = "unreachable"  # higher penalties have stopped helping
    STUCK = "stuck"  # the recursion makes no headway
    NEGATIVE = "negative"  # ρ goes negative, from time steps that are too long
    RIPPLED = "rippled"  # likewise, from too few nodes
    LEAKING = "leaking"  # the density meets the grid's open ends
    BROKEN = "broken"  # the grid should give way to a safer kind


class Stopover(enum.StrEnum):
    """What `levels` gives in place of the outcome of a grid that only led to the next."""

    PILOT = "pilot"
    DRAFT = "draft"


class Action(enum.StrEnum):
    BEGIN = "begin"
    GO_ON = "go on"
    RAISE_PENALTY = "raise the penalty"
    RAISE_MISMATCH = "raise the mismatch"
    MATCH_CHANNELS = "start again from matched channels"
    ADD_STEPS = "add time steps"
    SHORTEN_STEPS = "shorten the time steps"
    REFINE = "refine"
    COMPARE = "compare with a coarser grid"
    FALL_BACK = "start again on a safer frame"
    CHALLENGE = "search beyond the frame"
    WIDEN = "start again on a wider frame"
    RETREAT = "lower the penalty"
    FLY = "fly particles"
    STOP = "stop"


class Status(enum.StrEnum):
    CONVERGED = "converged"
    TARGET_NOT_REACHED = "target_not_reached"
    UNRESOLVED = "unresolved"
    PARTICLES_DISAGREE = "particles_disagree"
    STALLED = "stalled"
    MAX_EPOCHS = "max_epochs"
    MAX_SECONDS = "max_seconds"
    INTERRUPTED = "interrupted"


class MissCause(enum.StrEnum):
    """Of `TARGET_NOT_REACHED`."""

    STALLED = "stalled"
    UNRESOLVED = "unresolved"
    HILBERT_TOLERANCE = "hilbert_tolerance"
