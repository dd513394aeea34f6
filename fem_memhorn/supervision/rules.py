"""The one place that decides what happens next. Of the rules for the current outcome, the first that applies wins."""

from collections.abc import Callable
from typing import NamedTuple

from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.terms import Action, Outcome, Status


class Rule(NamedTuple):
    action: Action
    reason: str  # to stop, the `Status`
    applies: Callable[[Evidence], bool] = lambda _: True


# A flight that was finished in the last moment still gets its verdict.
OUT_OF_TIME = Rule(Action.STOP, Status.MAX_SECONDS, lambda e: e.is_late and not e.flown)

ADD_STEPS = Rule(Action.ADD_STEPS, "the steps are too long", lambda e: e.wants_steps)

WITHIN_GRID = {
    Outcome.RUNNING: [
        Rule(Action.STOP, Status.INTERRUPTED, lambda e: e.is_signalled),
        Rule(Action.STOP, Status.MAX_EPOCHS, lambda e: e.is_out_of_epochs),
        Rule(Action.GO_ON, "the phase is not solved"),
    ],
    Outcome.EASED: [Rule(Action.RAISE_MISMATCH, "the eased problem is solved")],
    Outcome.SHORT: [Rule(Action.RAISE_PENALTY, "the error is still falling")],
    Outcome.BROKEN: [Rule(Action.FALL_BACK, "the frame has lost the density")],
    Outcome.LEAKING: [Rule(Action.REFINE, "the density meets the edge of the frame")],
    Outcome.RIPPLED: [Rule(Action.REFINE, "the density has ripples")],
    # The rest go on to the rules below, if they have no remedy here.
    Outcome.NEGATIVE: [ADD_STEPS],
    Outcome.STUCK: [ADD_STEPS, Rule(Action.MATCH_CHANNELS, "there is no headway", lambda e: e.wants_matched_channels)],
    Outcome.UNREACHABLE: [
        Rule(Action.RETREAT, "no mass arrives", lambda e: e.penalties.nothing_arrives and e.may_retreat),
        Rule(Action.RETREAT, "the inputs are saturated", lambda e: e.penalties.is_saturated and e.may_retreat),
    ],
    Outcome.DONE: [],
}

BEFORE_FLIGHT = [
    Rule(Action.WIDEN, "a better route lies beyond the frame", lambda e: e.is_beaten),
    Rule(Action.CHALLENGE, "the cost has settled within the frame", lambda e: e.has_settled and e.wants_challenge),
    Rule(Action.FLY, "the cost has settled", lambda e: e.has_settled),
    Rule(
        Action.SHORTEN_STEPS,
        "the error in time is in doubt",
        lambda e: e.accuracy.doubts_steps and not e.accuracy.is_futile,
    ),
    Rule(Action.COMPARE, "a finer grid would be dear", lambda e: e.accuracy.wants_coarser),
    Rule(Action.REFINE, "the cost has not settled", lambda e: e.may_refine and not e.accuracy.is_futile),
    Rule(Action.CHALLENGE, "there is no finer frame", lambda e: e.wants_challenge),
    Rule(Action.FLY, "there is no finer grid"),
]

AFTER_FLIGHT = [
    Rule(Action.REFINE, "the particles disagree", lambda e: e.is_doubted and e.may_refine),
    Rule(Action.RETREAT, "no grid resolves this penalty", lambda e: (e.is_doubted or e.has_failed) and e.may_retreat),
    Rule(Action.STOP, Status.STALLED, lambda e: e.has_failed),
    Rule(Action.STOP, Status.PARTICLES_DISAGREE, lambda e: e.is_doubted),
    Rule(Action.STOP, Status.TARGET_NOT_REACHED, lambda e: e.misses_target),
    Rule(Action.STOP, Status.UNRESOLVED, lambda e: e.accuracy.is_unresolved),
    Rule(Action.STOP, Status.CONVERGED, lambda e: e.is_confirmed),
]


def decide(evidence: Evidence) -> Rule:
    between_grids = AFTER_FLIGHT if evidence.flown else BEFORE_FLIGHT
    rules = [OUT_OF_TIME, *WITHIN_GRID[evidence.outcome], *between_grids]
    return next(rule for rule in rules if rule.applies(evidence))
