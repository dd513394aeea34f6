"""Making many routes locally cheapest at once, by iterative LQR with a line search."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.routes.linear.riccati import LinearSystem, Room, riccati
from fem_memhorn.routes.linear.stencils import central_differences
from fem_memhorn.routes.search.flow import Flow, finite_or_zero
from fem_memhorn.routes.search.goals import Goals
from fem_memhorn.routes.search.routes import Routes
from fem_memhorn.runtime.arrays import Flags, Floats, Ints

MOST_ROUNDS = 60
STEP_SHARES = 0.35 ** np.arange(5)  # of a step, all tried together
STENCIL = 0.1  # of a width. A cost's slope is taken over this much, so that a route feels a jump before it crosses
SETTLED = 1e-3  # a saving in a round, as a share of the cost
NEARLY_SETTLED = 0.03  # likewise, enough to raise the penalty on a route that is short of a hard target
MOST_DAMPING = 30  # times the control's own curvature; a route that saves nothing under this has settled
ON_TARGET = 0.02  # a miss, in half squared standard deviations
PENALTY_RISE = 10
MOST_PENALTY = 1e5  # in move costs
TRACKING = 100  # move costs, for a deviation of a width over the whole horizon; it then fades in a tenth of that

type Margin = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Round:
    """What one round has made of some routes."""

    routes: Routes
    savings: Floats  # zero if the step failed
    is_stationary: Flags  # the step failed, and promised next to nothing


@dataclass(frozen=True)
class Descent:
    flow: Flow
    goals: Goals
    starts: Floats
    move_cost: float
    slack: Floats  # for each start, the miss that it may keep

    def optimised(self, guesses: Routes, margin: Margin) -> Routes:
        """The distinct routes that the guesses lead to. Those far beyond the `margin` of the best are left early."""
        routes = self._first_routes(guesses)
        if not len(routes):
            return routes
        damping = np.zeros(len(routes))
        is_active = np.ones(len(routes), bool)
        for _ in range(MOST_ROUNDS):
            active = np.flatnonzero(is_active)
            if not len(active):
                break
            last = self._round(routes[active], damping[active])
            routes[active], damping[active], is_active[active] = self._adapted(last, damping[active])
            totals = self.totals(routes)
            is_active[active] &= ~self._are_hopeless(routes, totals, active, last.savings, margin)
            # Of two that are alike, one that has settled stays unless the other is clearly better.
            ranks = np.where(is_active, totals, totals - SETTLED * abs(totals))
            kept = routes.are_distinct(ranks, self.flow.widths)
            routes = routes[kept]
            damping = damping[kept]
            is_active = is_active[kept]
        is_short = self._need_more_penalty(routes)
        return routes if is_short.all() else routes[~is_short | self.have_arrived(routes)]

    def totals(self, routes: Routes) -> Floats:
        """What routes are compared by. Removing a miss would cost about twice its penalty."""
        factor = 2 if self.goals.penalty is None else 1
        totals: Floats = routes.costs + factor * routes.penalties * self.goals.misses(routes.x, routes.goals)
        return totals

    def have_arrived(self, routes: Routes) -> Flags:
        """Within the bulk of their goals."""
        return self._excess_misses(routes) < 1

    def tracking(self, routes: Routes) -> Routes:
        """With a feedback that rejoins each route soon, so that a start beside it passes the same gaps."""
        if not len(routes):
            return routes
        stiffness = np.diag(TRACKING * self.move_cost / len(self.flow.steps) / self.flow.widths**2)
        system = self.system(routes, STENCIL).charged(slice(None), 0.0, stiffness)
        return replace(routes, gains=riccati(system).gains)

    def system(self, routes: Routes, stencil: float) -> LinearSystem:
        """The flow about the routes to first order, and their costs to second order over that share of a width."""
        flow = self.flow
        transitions, inputs = flow.linearised(routes.x, routes.v, np.sqrt(self.move_cost / flow.duration))
        slopes, curvatures = self._cost_fits(routes.x, stencil * flow.widths)
        self.goals.add_slopes(slopes, self.goals.miss_slopes(routes.x, routes.goals, routes.penalties))
        self.goals.add_curvatures(curvatures, self.goals.miss_curvatures(routes.goals, routes.penalties))
        return LinearSystem(
            transitions=transitions,
            inputs=inputs,
            defects=np.zeros(routes.x[1:].shape),
            input_slopes=flow.steps[:, None, None] * routes.v,
            input_weights=flow.steps[:, None],
            cost_slopes=slopes,
            cost_curvatures=curvatures,
        )

    def _cost_fits(self, x: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """The slope and the curvature of the state cost and the conditions' costs, at each time."""
        flow = self.flow
        slopes = np.zeros(x.shape)
        curvatures = np.zeros((*x.shape, x.shape[2]))
        if flow.has_state_cost:
            at_samples = _convex_fit(flow.state_cost, flow.sample_points(x), sizes)
            for total, part in zip((slopes, curvatures), at_samples, strict=True):
                half_step = np.einsum("k,ks...->k...", flow.steps / 2 / flow.samples, part)
                total[:-1] += half_step
                total[1:] += half_step
        for condition, k in zip(flow.problem.conditions, self.goals.stops, strict=True):
            if condition.cost is not None:
                slope, curvature = _convex_fit(functools.partial(flow.cost_at, condition), x[k], sizes)
                slopes[k] += slope
                curvatures[k] += curvature
        return slopes, curvatures

    def _first_routes(self, guesses: Routes) -> Routes:
        """The guesses, flown and costed."""
        no_change = np.zeros(guesses.v.shape)[:, None]
        x, v = self._flown(guesses, no_change)
        routes = replace(guesses, x=x[:, 0], v=v[:, 0], costs=self._costs(x, v, guesses.goals)[0])
        if self.goals.penalty is not None:
            routes.penalties = np.full(len(routes), self.goals.penalty)
        else:  # at first a miss costs a few times what the route does, which keeps the steps within the linear range
            gentle = 3 * self._scales(routes) / (self.goals.misses(routes.x, routes.goals) + 1)
            routes.penalties = np.where(guesses.penalties > 0, guesses.penalties, gentle)
        return routes[np.isfinite(self.totals(routes))]

    def _round(self, routes: Routes, damping: Floats) -> Round:
        """One damped step of LQR, of which each route takes the share that does best. It changes `routes`."""
        system = self.system(routes, STENCIL)
        system = replace(system, input_weights=system.input_weights * (1 + damping))
        low, high = self.flow.limits
        room = Room(routes.v > low, routes.v < high) if np.isfinite(self.flow.limits).any() else None
        regulator = riccati(system, room)
        routes.gains = regulator.gains

        x, v = self._flown(routes, STEP_SHARES[:, None, None] * regulator.changes[:, None])
        costs = self._costs(x, v, routes.goals)
        before = routes.costs + routes.penalties * self.goals.misses(routes.x, routes.goals)
        after = np.nan_to_num(costs + routes.penalties * self.goals.misses(x, routes.goals), nan=np.inf)
        savings = np.fmax(before - after.min(0), 0)
        improved = np.flatnonzero(savings)
        share = after.argmin(0)[improved]
        routes.x[:, improved] = x[:, share, improved]
        routes.v[:, improved] = v[:, share, improved]
        routes.costs[improved] = costs[share, improved]

        promised = 2 * self.flow.effort(regulator.changes) * (1 + damping) ** 2
        return Round(routes, savings, is_stationary=(savings == 0) & (promised < SETTLED * self._scales(routes)))

    def _adapted(self, last: Round, damping: Floats) -> tuple[Routes, Floats, Flags]:
        """The routes with their next penalties, their next damping, and whether each needs another round."""
        routes = last.routes
        has_saved = last.savings > 0
        damping = np.where(has_saved, damping / 4, 6 * damping + 1)  # Levenberg and Marquardt's rule
        is_stuck = last.is_stationary | (damping > MOST_DAMPING)
        sizes = self._scales(routes) + self.totals(routes) - routes.costs
        is_settled = is_stuck | (has_saved & (last.savings < SETTLED * sizes))
        is_short = self._need_more_penalty(routes)
        is_raised = is_short & (is_stuck | (last.savings < NEARLY_SETTLED * sizes))
        routes.penalties[is_raised] *= PENALTY_RISE
        damping[is_raised] = 0
        return routes, damping, is_short | ~is_settled

    def _are_hopeless(self, routes: Routes, totals: Floats, active: Ints, savings: Floats, margin: Margin) -> Flags:
        """Whether each active route would still be no rival if it kept up its savings for half of all the rounds."""
        finished = np.where(self._need_more_penalty(routes), np.inf, totals)
        best = routes.least_between_same_places(finished)[active]
        at_best = totals[active] - MOST_ROUNDS / 2 * savings
        return (savings > 0) & (at_best > best + margin(best))

    def _scales(self, routes: Routes) -> Floats:
        """A size of each route's cost that no constant in the costs changes."""
        return self.flow.effort(routes.v) + self.move_cost

    def _excess_misses(self, routes: Routes) -> Floats:
        return self.goals.misses(routes.x, routes.goals) - self.slack[routes.starts]

    def _need_more_penalty(self, routes: Routes) -> Flags:
        may_rise = (routes.penalties < MOST_PENALTY * self.move_cost) & (self.goals.penalty is None)
        return may_rise & (self._excess_misses(routes) > ON_TARGET)

    def _flown(self, routes: Routes, changes: Floats) -> tuple[Floats, Floats]:
        """Under their feedback, once for each change of the inputs. The changes are on the second axis."""
        low, high = self.flow.limits
        v = np.empty(changes.shape)
        x = np.empty((len(routes.x), changes.shape[1], *routes.x.shape[1:]))
        x[0] = self.starts[routes.starts]
        for k, change in enumerate(changes):
            feedback = np.einsum("rij,srj->sri", routes.gains[k], x[k] - routes.x[k])
            v[k] = np.minimum(np.maximum(routes.v[k] + change + feedback, low), high)
            x[k + 1] = self.flow.step(k, x[k], v[k])
        return x, v

    def _costs(self, x: Floats, v: Floats, goals: Ints) -> Floats:
        costs = self.flow.running_cost(x, v) + self.flow.terminal_cost(x[-1]) + self.goals.fixed_charges(x, goals)
        return np.where(np.isfinite(x[-1]).all(-1) & np.isfinite(costs), costs, np.inf)


def _convex_fit(cost: Callable[[Floats], Floats], x: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """The slope and the convex part of the curvature, over steps of those sizes."""
    stencil = central_differences(len(sizes))
    values = cost(x[..., None, :] + stencil.points * sizes)
    rises = finite_or_zero(values - values[..., -1:])  # the cost is taken as flat toward where it means nothing
    return stencil.slopes(rises) / sizes, stencil.curvatures(rises) / np.outer(sizes, sizes)
