"""Evidence for the rules, with no PDE behind it."""

import numpy as np

import fem_memhorn as fm
from fem_memhorn.recursion.discretisation import Size, Traits
from fem_memhorn.recursion.figures import Figures
from fem_memhorn.recursion.iteration import Iteration
from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.request import Request
from fem_memhorn.supervision.state import Findings, Phase, State, Tally
from fem_memhorn.supervision.terms import Action

VECTOR = np.zeros(3)
FAILED = {"accepted": False, "failure": "made up"}
AGREES, DISAGREES = {"agrees": True}, {"agrees": False}
EXHAUSTED = {"is_finest": Action.REFINE, "is_safest": Action.FALL_BACK, "is_widest": Action.WIDEN}


def epoch(error=0.001, **changes):
    """By default an accepted epoch that meets the target, with nothing left to gain."""
    record = {"accepted": True, "terminal_error": error, "cost": 1.0, "dual": 1.0, "negative_mass": 0.0}
    record |= {"residual": 0.001, "imbalance": 0.0001, "hilbert_phi": 0.001, "hilbert_phi_hat": 0.001}
    return record | changes


def unsolved(error=0.5, **changes):
    return epoch(error, **{"residual": 1.0, "imbalance": error} | changes)


def improving(count, error, **changes):
    """Unsolved epochs whose residual keeps falling."""
    return [unsolved(error, residual=0.7**k, **changes) for k in range(count)]


def level(outcome="done", cost=1.0, error=0.001, steps=20):
    """The result of a grid with half the default one's nodes along each axis."""
    found = {"outcome": outcome, "unknowns": 1000, "steps": steps, "cost_at_limit": cost, "terminal_error": error}
    return found | {"mesh": -1, "layout": 0, "remainder": 0.0, "leak": 0.0}


def pair(cost=1.0, in_time=0.0):
    """That grid, solved with half the steps and then with all. `in_time` is the second's error."""
    return [level(cost=cost + 3 * in_time, steps=10), level(cost=cost)]


def phases(*errors):
    """Results for the penalties 1, 2, ..., which lie below the current one."""
    return [Phase(k, 1.0, error, error, 4000, VECTOR) for k, error in enumerate(errors, 1)]


def evidence(*records, levels=None, lower=(), taken=(), mismatch=1.0, soft=False, matched=False, **changes):
    """After those epochs, and before them the actions `taken`. `settings`, `size` and `traits` hold changes."""
    settings = fm.Settings(**changes.pop("settings", {}))
    traits = Traits(1.0, matched, False, 1.0, [], **changes.pop("traits", {}))
    request = Request(settings, traits, 1.0, 100.0 if soft else None, changes.pop("limited", False))
    size = Size(**{"states": 2, "unknowns": 4000, "steps": 20} | changes.pop("size", {}))
    state = State(None, Iteration(VECTOR), 100.0, mismatch, list(lower), [level("pilot")] if levels is None else levels)
    for action in taken:
        state.begin_phase(action, "made up")
    remedies = (Action.REFINE, Action.ADD_STEPS, Action.SHORTEN_STEPS, Action.RETREAT, Action.WIDEN)
    state.tally = Tally(*map(taken.count, remedies), Action.MATCH_CHANNELS in taken)
    exhausted = frozenset(action for name, action in EXHAUSTED.items() if changes.pop(name, False))
    state.findings = Findings(changes.pop("challenge", None), changes.pop("flown", None), exhausted)
    best = None
    for record in records:
        state.records.append(record)
        state.iteration.rejections = 0 if record["accepted"] else state.iteration.rejections + 1
        best = record if record["accepted"] else best
    return Evidence(request, size, state, best and _figures(best, soft), **changes)


def compared(found, change):
    """After one sweep on half the nodes, where the cost differed by that."""
    found.state.coarser = {"mesh": 0, "unknowns": found.size.unknowns // 2, "change": change}
    return found


def _figures(record, soft):
    same = {name: record[name] for name in ("residual", "imbalance", "dual", "cost")}
    error, remaining = record["terminal_error"], record.get("remaining", 0.0)
    rest = {
        "error": error,
        "divergence": error,
        "shortfall": remaining,
        "correction": remaining,
        "doubt": abs(remaining) * soft,
    }
    return Figures(VECTOR, VECTOR, VECTOR, VECTOR, negative=record["negative_mass"], **same, **rest)
