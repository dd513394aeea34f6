"""What the particles are asked to confirm."""

from fem_memhorn.recursion.answer import Prediction
from fem_memhorn.supervision import thresholds as limit
from fem_memhorn.supervision.estimate import Estimate
from fem_memhorn.supervision.phase import PhaseEvidence


def prediction(phase: PhaseEvidence, estimate: Estimate | None) -> Prediction:
    figures, request = phase.figures, phase.request
    scale = request.cost_scale(figures.cost)
    optimum, withheld = figures.cost, figures.shortfall
    doubt = grid_doubt = limit.UNKNOWN_ALLOWANCE * scale
    if estimate is not None:
        optimum, withheld = estimate.cost, figures.shortfall - phase.correction
        if estimate.is_complete:
            doubt = estimate.total
            grid_doubt = min(grid_doubt, estimate.total + abs(optimum - phase.correction - figures.cost))
    allowance = grid_doubt + limit.POLICY_ALLOWANCE * scale
    sharp = doubt + limit.OPTIMUM_ALLOWANCE * scale
    if not request.traits.smooth:
        sharp = max(doubt, grid_doubt) + limit.JUMP_ALLOWANCE * scale
    if not request.hard and figures.error > 0:  # the grid decides where the mass ends, and that has a first-order cost
        sharp = max(sharp, allowance)
    multiplier, is_estimated = phase.state.iteration.multiplier, estimate is not None and estimate.is_complete
    return Prediction(figures.cost, allowance, optimum, sharp, multiplier, withheld, figures.error, is_estimated)
