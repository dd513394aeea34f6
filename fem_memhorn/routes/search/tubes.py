"""Routes with the noise put back, to first order."""

from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.routes.linear.riccati import Regulator, riccati
from fem_memhorn.routes.search.descent import Descent
from fem_memhorn.routes.search.flow import DERIVATIVE_STEP, Flow
from fem_memhorn.routes.search.routes import Routes
from fem_memhorn.runtime.arrays import Floats


@dataclass(frozen=True)
class Tube:
    """A route, with the spread that noise gives it under its own feedback."""

    times: Floats
    means: Floats
    covariances: Floats
    transitions: Floats  # how a deviation at the start is carried along
    slopes: Floats  # of S
    v: Floats
    gains: Floats
    multiplier_slope: Floats  # in its goal's coordinates
    start: int
    goal: int
    penalty: float  # on a miss, as the feedback feels it
    cost: float  # with what the noise adds
    miss_cost: float  # the part of that which its miss is charged
    has_arrived: bool

    def cost_from(self, x: Floats) -> Floats:
        """To first order, from other starts."""
        costs: Floats = self.cost - (x - self.means[0]) @ self.slopes[0]
        return costs


def tubes_of(descent: Descent, routes: Routes) -> list[Tube]:
    """Under a feedback with no limits, which holds a deviation only as tightly as a target's own width asks."""
    if not len(routes):
        return []
    flow = descent.flow
    goals = descent.goals
    gentle = replace(routes, penalties=np.minimum(routes.penalties, descent.move_cost))
    regulator = riccati(descent.system(gentle, DERIVATIVE_STEP))  # which sees curvature, and no jumps
    noises = _half_step_noises(flow, routes.x)
    covariances = regulator.covariances(np.zeros(noises.shape[1:]), noises, noises)
    transitions = regulator.transitions_from_start()

    totals = descent.totals(routes)
    added = regulator.closed @ noises @ regulator.closed.mT + noises
    costs = np.nan_to_num(totals + (regulator.curvatures[1:] * added).sum((0, 2, 3)) / 2, nan=np.inf)
    miss_costs = totals - routes.costs + goals.fixed_charges(routes.x, routes.goals)

    # S has the slopes of the route's own penalty, and not those of the gentle one.
    miss_slopes = goals.miss_slopes(routes.x, routes.goals, routes.penalties)
    cost_slopes = regulator.system.cost_slopes.copy()
    goals.add_slopes(cost_slopes, miss_slopes - goals.miss_slopes(routes.x, routes.goals, gentle.penalties))
    slopes = _costates(flow, routes.v, regulator, cost_slopes)

    have_arrived = descent.have_arrived(routes)
    return [
        Tube(
            times=flow.times,
            means=routes.x[:, r],
            covariances=covariances[:, r],
            transitions=transitions[:, r],
            slopes=slopes[:, r],
            v=routes.v[:, r],
            gains=regulator.gains[:, r],
            multiplier_slope=-miss_slopes[r],
            start=int(routes.starts[r]),
            goal=int(routes.goals[r]),
            penalty=float(gentle.penalties[r]),
            cost=float(costs[r]),
            miss_cost=float(miss_costs[r]),
            has_arrived=bool(have_arrived[r]),
        )
        for r in range(len(routes))
    ]


def main_tube(tubes: list[Tube]) -> Tube | None:
    """The best route between the heaviest modes."""
    return min((tube for tube in tubes if tube.start == tube.goal == 0), key=lambda tube: tube.cost, default=None)


def _half_step_noises(flow: Flow, x: Floats) -> Floats:
    """The covariance that half of each step adds to each route."""
    noises = np.empty((*x[1:].shape, x.shape[2]))
    for k, dt in enumerate(flow.steps):
        sigma = np.nan_to_num(flow.noise(k, x[k]))
        noises[k] = dt / 2 * sigma @ sigma.mT
    return noises


def _costates(flow: Flow, v: Floats, regulator: Regulator, cost_slopes: Floats) -> Floats:
    """∇S along routes with those inputs, by the adjoint equation."""
    system = regulator.system
    low, high = flow.limits
    is_free = (v > low) & (v < high)
    slopes = -cost_slopes
    for k in reversed(range(len(v))):
        slopes[k] += np.einsum("rij,ri->rj", system.transitions[k], slopes[k + 1])
        # Errors grow along an unstable route, and a free input itself says what the slope must be.
        error = system.input_slopes[k] - np.einsum("rij,ri->rj", system.inputs[k], slopes[k + 1])
        slopes[k] -= np.einsum("rij,ri->rj", regulator.gains[k], is_free[k] * error)
    return np.nan_to_num(slopes)
