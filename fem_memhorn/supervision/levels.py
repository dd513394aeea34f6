"""A grid's result: its record in `levels`, what the particles must confirm of it, and what it says of a miss."""

import itertools
import math

from fem_memhorn.recursion.answer import Prediction
from fem_memhorn.supervision import thresholds as limit
from fem_memhorn.supervision.estimate import Estimate
from fem_memhorn.supervision.phase import PhaseEvidence
from fem_memhorn.supervision.state import Action, Level


def entry(phase: PhaseEvidence, outcome: str, is_lost: bool) -> Level:
    request, state, size, figures = phase.request, phase.state, phase.size, phase.figures
    return {
        "mesh": state.count(Action.REFINE),
        "layout": size.errors.layout,
        "split": size.errors.split,
        "unknowns": size.unknowns,
        "steps": size.steps,
        "has_instants": size.errors.has_instants,
        "is_bang_bang": size.errors.is_bang_bang,
        "ranks": size.ranks,
        "fineness": size.fineness,
        "cell_size": size.errors.cell_size,
        "outcome": outcome,
        "lost": is_lost,
        "penalty": state.penalty if math.isfinite(state.penalty) else None,
        "cost": figures.cost,
        "cost_at_limit": figures.cost + figures.correction,
        "remainder": phase.remainder + figures.approximation,
        "next_order": size.errors.next_order,
        "step_change": phase.step_change,
        "upwinding": state.best_record.get("upwinding", 0.0),
        # Each unit of entropy costs λ to remove, and more where the noise outweighs the input.
        "rounding": request.traits.safe_lambda * size.errors.rounding,
        "leak": phase.leak,
        "terminal_error": figures.error,
    }


def miss_alike(early: Level, late: Level) -> bool:
    is_miss = early["outcome"] == late["outcome"] == "unreachable"
    return bool(is_miss and late["terminal_error"] > limit.SAME_MISS * early["terminal_error"])


def has_stalled(levels: list[Level], error: float) -> bool:
    """Whether a miss is the problem's own: it is total, or grids agree that no penalty does much better."""
    stalls = [late["terminal_error"] for early, late in itertools.pairwise(levels) if miss_alike(early, late)]
    return error > limit.UNMOVED or any(stall > limit.STALLED * error for stall in stalls)


def prediction(phase: PhaseEvidence, estimate: Estimate | None) -> Prediction:
    figures, request = phase.figures, phase.request
    scale = request.cost_scale(figures.cost)
    optimum, withheld = figures.cost, figures.shortfall
    doubt = grid_doubt = limit.UNKNOWN_ALLOWANCE * scale
    if estimate is not None:
        optimum, withheld = estimate.cost, figures.shortfall - figures.correction
        if estimate.is_complete:
            doubt = estimate.total
            grid_doubt = min(grid_doubt, estimate.total + abs(optimum - figures.correction - figures.cost))
    allowance = grid_doubt + limit.POLICY_ALLOWANCE * scale
    sharp = doubt + limit.OPTIMUM_ALLOWANCE * scale
    if not request.traits.smooth:
        sharp = max(doubt, grid_doubt) + limit.JUMP_ALLOWANCE * scale
    if (
        request.partly_soft or not request.hard
    ) and figures.error > 0:  # the grid decides where the mass ends, and that has a first-order cost
        sharp = max(sharp, allowance)
    crowding = limit.CROWD_ALLOWANCE * figures.field_spread
    allowance, sharp = allowance + crowding, sharp + crowding
    multiplier, is_estimated = phase.state.iteration.multiplier, estimate is not None and estimate.is_complete
    miss = max([figures.error, *figures.errors])
    return Prediction(figures.cost, allowance, optimum, sharp, multiplier, withheld, miss, is_estimated)
