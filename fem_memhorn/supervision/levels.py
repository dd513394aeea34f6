"""The record that each grid leaves in `levels`, and what such records say of a missed target."""

import itertools
import math

from fem_memhorn.supervision import thresholds as limit
from fem_memhorn.supervision.estimate import Level
from fem_memhorn.supervision.stage import StageEvidence
from fem_memhorn.supervision.state import Action


def entry(stage: StageEvidence, outcome: str, is_lost: bool) -> Level:
    goal, state, size, figures = stage.goal, stage.state, stage.size, stage.figures
    return {
        "mesh": state.count(Action.REFINE),
        "layout": size.layout,
        "split": size.split,
        "unknowns": size.unknowns,
        "steps": size.steps,
        "has_instants": size.has_instants,
        "ranks": size.ranks,
        "fineness": size.fineness,
        "outcome": outcome,
        "lost": is_lost,
        "penalty": state.penalty if math.isfinite(state.penalty) else None,
        "cost": figures.cost,
        "cost_at_limit": figures.cost + stage.correction,
        "remainder": stage.remainder,
        "next_order": size.next_order,
        "step_change": stage.step_change,
        "upwinding": state.records[-1].get("upwinding", 0.0) if state.records else 0.0,
        # Each unit of entropy costs λ to remove, and more where the noise outweighs the input.
        "rounding": goal.traits.safe_lambda * size.rounding * goal.hard,
        "leak": stage.leak,
        "terminal_error": figures.error,
    }


def miss_alike(early: Level, late: Level) -> bool:
    is_miss = early["outcome"] == late["outcome"] == "unreachable"
    return bool(is_miss and late["terminal_error"] > limit.SAME_MISS * early["terminal_error"])


def has_stalled(levels: list[Level], error: float) -> bool:
    """Whether a miss is the problem's own: it is total, or grids agree that no penalty does much better."""
    stalls = [late["terminal_error"] for early, late in itertools.pairwise(levels) if miss_alike(early, late)]
    return error > limit.UNMOVED or any(stall > limit.STALLED * error for stall in stalls)
