"""The one place that decides what happens next. The first rule that applies wins."""

from collections.abc import Callable

from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.state import Action

type Rule = tuple[Callable[[Evidence], object], Action, str]  # when, what, and why; for STOP, the status

RULES: list[Rule] = [
    (lambda e: e.is_late and not e.flown, Action.STOP, "max_seconds"),
    # Within a phase.
    (lambda e: e.outcome == "running" and e.stop_requested, Action.STOP, "interrupted"),
    (lambda e: e.outcome == "running" and e.is_out_of_epochs, Action.STOP, "max_epochs"),
    (lambda e: e.outcome == "running", Action.GO_ON, "the phase is not solved"),
    (lambda e: e.outcome == "broken", Action.FALL_BACK, "the frame has lost the density"),
    # From phase to phase, on the same nodes.
    (lambda e: e.outcome == "eased", Action.RAISE_MISMATCH, "the eased problem is solved"),
    (lambda e: e.outcome == "short", Action.RAISE_PENALTY, "the error is still falling"),
    (lambda e: e.wants_steps, Action.ADD_STEPS, "the steps are too long"),
    (lambda e: e.is_lost, Action.MATCH_CHANNELS, "there is no headway"),
    (
        lambda e: e.outcome == "unreachable" and e.phase.nothing_arrives and e.fallback,
        Action.RETREAT,
        "no mass arrives",
    ),
    (
        lambda e: e.outcome == "unreachable" and e.phase.is_saturated and e.fallback,
        Action.RETREAT,
        "the inputs are saturated",
    ),
    # From grid to grid.
    (lambda e: e.outcome == "astray", Action.REFINE, "the density meets the edge of the frame"),
    (lambda e: e.outcome == "blurred", Action.REFINE, "the density has ripples"),
    (lambda e: e.is_beaten, Action.WIDEN, "a better route lies beyond the frame"),
    (lambda e: e.has_settled and e.wants_challenge, Action.CHALLENGE, "the cost has settled within the frame"),
    (lambda e: e.has_settled and not e.flown, Action.FLY, "the cost has settled"),
    (lambda e: e.is_doubted and e.may_refine, Action.REFINE, "the particles disagree"),
    (
        lambda e: not e.flown and e.doubts_steps and not e.is_futile,
        Action.SHORTEN_STEPS,
        "the error in time is in doubt",
    ),
    (lambda e: not e.flown and e.wants_coarser, Action.COMPARE, "a finer grid would be dear"),
    (lambda e: not e.flown and e.may_refine and not e.is_futile, Action.REFINE, "the cost has not settled"),
    (lambda e: e.wants_challenge, Action.CHALLENGE, "there is no finer frame"),
    (lambda e: not e.flown, Action.FLY, "there is no finer grid"),
    (lambda e: (e.is_doubted or e.is_stuck) and e.fallback, Action.RETREAT, "no grid resolves this penalty"),
    # The end.
    (lambda e: e.is_stuck, Action.STOP, "stalled"),
    (lambda e: e.is_doubted, Action.STOP, "particles_disagree"),
    (lambda e: e.misses_target, Action.STOP, "target_not_reached"),
    (lambda e: e.is_unresolved, Action.STOP, "unresolved"),
    (lambda e: e.is_confirmed, Action.STOP, "converged"),
]


def decide(evidence: Evidence) -> tuple[Action, str]:
    return next((action, reason) for applies, action, reason in RULES if applies(evidence))
