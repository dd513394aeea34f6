"""A grid's result: its record in `levels`, and what the particles must confirm of it."""

from fem_memhorn.recursion.answer import Prediction
from fem_memhorn.supervision.estimate import Estimate
from fem_memhorn.supervision.phase import PhaseEvidence
from fem_memhorn.supervision.state import Level, finite

# What the particle check allows, as shares of the cost, beyond the errors that are measured or estimated.
POLICY_ALLOWANCE = 0.01  # interpolating the policy has a first-order cost: in where the mass ends, and at a jump
OPTIMUM_ALLOWANCE = 0.002  # with the first of those taken out, and no jump, its errors are of second order
CROWD_ALLOWANCE = 0.04  # of the spread of a crowd's cost: particles know their density only so well
UNKNOWN_ALLOWANCE = 0.025  # in place of the estimate where there is none, and the most it excuses in a policy


def entry(phase: PhaseEvidence, outcome: str, is_lost: bool) -> Level:
    state = phase.state
    size = phase.size
    figures = phase.figures
    return {
        "mesh": state.tally.refinements,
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
        "penalty": finite(state.penalty),
        "cost": figures.cost,
        "cost_at_limit": figures.cost + figures.correction,
        "remainder": phase.remainder + figures.approximation,
        "next_order": size.errors.next_order,
        "step_change": phase.step_change,
        "upwinding": state.best_record.get("upwinding", 0.0),
        # Each unit of entropy costs λ to remove, and more where the noise outweighs the input.
        "rounding": phase.request.traits.safe_lambda * size.errors.rounding,
        "leak": phase.leak,
        "shape_gap": state.best_record.get("shape_gap", 0.0),
        "terminal_error": figures.error,
    }


def prediction(phase: PhaseEvidence, estimate: Estimate | None) -> Prediction:
    """Of two costs: that of this grid's own policy, and the optimum that the grids point to."""
    figures = phase.figures
    request = phase.request
    scale = request.cost_scale(figures.cost)

    optimum = figures.cost
    withheld = figures.shortfall
    if estimate is not None:
        optimum = estimate.cost
        withheld -= figures.correction

    optimum_doubt = grid_doubt = UNKNOWN_ALLOWANCE * scale
    if estimate is not None and estimate.is_complete:
        optimum_doubt = estimate.total
        grid_error = abs(optimum - figures.correction - figures.cost)
        grid_doubt = min(grid_doubt, estimate.total + grid_error)

    cost_allowance = grid_doubt + POLICY_ALLOWANCE * scale
    if request.traits.smooth:
        optimum_allowance = optimum_doubt + OPTIMUM_ALLOWANCE * scale
    else:
        optimum_allowance = max(optimum_doubt, grid_doubt) + POLICY_ALLOWANCE * scale
    has_soft_miss = (request.partly_soft or not request.hard) and figures.error > 0
    if has_soft_miss:  # the grid decides where the mass ends, and that has a first-order cost
        optimum_allowance = max(optimum_allowance, cost_allowance)

    crowding = CROWD_ALLOWANCE * figures.field_spread
    return Prediction(
        figures.cost,
        cost_allowance + crowding,
        optimum,
        optimum_allowance + crowding,
        phase.state.iteration.multiplier,
        withheld,
        max([figures.error, *figures.errors]),
        estimate is not None and estimate.is_complete,
    )
