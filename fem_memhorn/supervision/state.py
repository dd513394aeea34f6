"""All that a solve must remember between two epochs. A checkpoint is this and the φ history."""

import enum
from dataclasses import dataclass, field
from typing import Any

from fem_memhorn.arrays import Floats
from fem_memhorn.recursion.search import Record, Search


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


@dataclass
class Stage:
    """The result for one penalty."""

    penalty: float
    cost: float
    terminal_error: float
    divergence: float
    unknowns: int
    terminal: Floats | None = None  # S(t1), kept while its grid is the current one


@dataclass
class State:
    grid: Any
    search: Search
    penalty: float
    mismatch: float = 1.0
    stages: list[Stage] = field(default_factory=list)
    levels: list[dict[str, Any]] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    decisions: list[dict[str, Any]] = field(default_factory=list)  # each change of course
    seconds: float = 0.0
    # From one sweep on fewer nodes: their `unknowns`, the cost's `change`, and the `mesh` that they are set against.
    coarser: dict[str, Any] | None = None

    def note(self, action: Action, reason: str) -> None:
        self.decisions.append({"epoch": len(self.records), "action": action.value, "reason": reason})

    def count(self, action: Action) -> int:
        return sum(decision["action"] == action for decision in self.decisions)

    def epochs_since_change(self, ignoring: Action | None = None) -> list[Record]:
        changes = [decision["epoch"] for decision in self.decisions if decision["action"] != ignoring]
        return self.records[max(changes, default=0) :]
