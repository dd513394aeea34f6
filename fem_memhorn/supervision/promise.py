"""What the particles are asked to confirm."""

from fem_memhorn.recursion.claim import Promise
from fem_memhorn.supervision import thresholds as limit
from fem_memhorn.supervision.estimate import Estimate
from fem_memhorn.supervision.stage import StageEvidence


def promise(stage: StageEvidence, estimate: Estimate | None) -> Promise:
    figures, goal = stage.figures, stage.goal
    scale = goal.cost_scale(figures.cost)
    optimum, withheld = figures.cost, figures.shortfall
    doubt = grid_doubt = limit.UNKNOWN_ALLOWANCE * scale
    if estimate is not None:
        optimum, withheld = estimate.cost, figures.shortfall - stage.correction
        if estimate.is_complete:
            doubt = estimate.total
            grid_doubt = min(grid_doubt, estimate.total + abs(optimum - stage.correction - figures.cost))
    allowance = grid_doubt + limit.POLICY_ALLOWANCE * scale
    sharp = doubt + limit.OPTIMUM_ALLOWANCE * scale
    if not goal.traits.smooth:
        sharp = max(doubt, grid_doubt) + limit.EDGE_ALLOWANCE * scale
    if not goal.hard and figures.error > 0:  # the grid decides where the mass ends, and that has a first-order price
        sharp = max(sharp, allowance)
    terminal, is_estimated = stage.state.search.terminal, estimate is not None and estimate.is_complete
    return Promise(figures.cost, allowance, optimum, sharp, terminal, withheld, figures.error, is_estimated)
