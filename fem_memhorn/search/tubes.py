"""Routes with the noise put back, to first order."""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.search.descent import Descent, riccati
from fem_memhorn.search.flow import evaluate
from fem_memhorn.search.routes import Routes

NARROW = 1e-3  # of a width: a stencil that sees curvature, and no jumps


@dataclass
class Tube:
    """A route, with the spread that noise gives it under its own feedback."""

    times: Floats
    means: Floats
    covariances: Floats
    flows: Floats  # how a deviation at the start is carried along
    slopes: Floats  # of S
    v: Floats
    gains: Floats
    multiplier_slope: Floats  # in its goal's coordinates
    start: int
    goal: int
    pull: float  # of the feedback, on a miss
    cost: float  # with what the noise adds
    miss_cost: float  # the part of that which its miss is charged
    has_arrived: bool
    excess: float = 0.0  # over the best route between the same places

    def cost_from(self, x: Floats) -> Floats:
        """To first order, from other starts."""
        costs: Floats = self.cost - (x - self.means[0]) @ self.slopes[0]
        return costs


def tubes_of(descent: Descent, routes: Routes) -> list[Tube]:
    """Under a feedback with no limits, and with a target's own width as the only pull on a deviation."""
    if not len(routes):
        return []
    flow, goals, n = descent.flow, descent.goals, routes.x.shape[2]
    pulls, totals = np.minimum(routes.pulls, descent.move_cost), descent.totals(routes)
    model = descent.model(routes, pulls, NARROW)
    _, gains, curvatures = riccati(model, routes.v, flow.steps, None, 0.0)
    covariances, flows = np.zeros((*routes.x.shape, n)), np.tile(np.eye(n), (*routes.x.shape[:2], 1, 1))
    costs = totals.copy()
    for k, dt in enumerate(flow.steps):
        sigma = np.nan_to_num(evaluate(flow.problem.noise, flow.space, flow.middle(k), routes.x[k], (n, 1)))
        half, closed = dt / 2 * sigma @ sigma.mT, model.moves[k] + model.pushes[k] @ gains[k]
        covariances[k + 1], flows[k + 1] = closed @ (covariances[k] + half) @ closed.mT + half, closed @ flows[k]
        costs += (curvatures[k] * (closed @ half @ closed.mT + half)).sum((1, 2)) / 2
    offsets = goals.offsets(goals.read(routes.x), routes.goals)
    toward, felt = (
        -np.einsum("rij,rj->ri", goals.stiffness(routes.goals, own), offsets) for own in (routes.pulls, pulls)
    )
    slopes = -model.slopes
    goals.add_slopes(slopes, toward - felt)
    for k in reversed(range(len(flow.steps))):
        slopes[k] += np.einsum("rij,ri->rj", model.moves[k], slopes[k + 1])
        # Errors grow along an unstable route, and a free input itself says what the slope must be.
        is_free = (routes.v[k] > flow.limits[0]) & (routes.v[k] < flow.limits[1])
        error = flow.steps[k] * routes.v[k] - np.einsum("rij,ri->rj", model.pushes[k], slopes[k + 1])
        slopes[k] -= np.einsum("rij,ri->rj", gains[k], is_free * error)
    along = (part.swapaxes(0, 1) for part in (routes.x, covariances, flows, np.nan_to_num(slopes), routes.v, gains))
    charges = totals - routes.costs + goals.fee(routes.x, routes.goals)
    numbers = (routes.starts, routes.goals, pulls, np.nan_to_num(costs, nan=np.inf), charges)
    arrived = descent.excess_misses(routes) < 1
    rows = zip(*along, toward, *(part.tolist() for part in (*numbers, arrived)), strict=True)
    return [Tube(flow.times, *row) for row in rows]


def main_tube(tubes: list[Tube]) -> Tube | None:
    """The best route between the heaviest modes."""
    return min((tube for tube in tubes if tube.start == tube.goal == 0), key=lambda tube: tube.cost, default=None)
