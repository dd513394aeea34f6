"""Making many routes locally cheapest at once, by iterative LQR with a line search."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.search.flow import TINY, Flow
from fem_memhorn.search.goals import Goals
from fem_memhorn.search.routes import Routes

MOST_ROUNDS = 60
SHARES = 0.35 ** np.arange(5)  # of a step, all tried together
STENCIL = 0.1  # of a width. A cost's slope is taken over this much, so that a route feels a jump before it crosses
SETTLED, NEARLY_SETTLED = 1e-3, 0.03  # gains in a round, as shares of the cost
MOST_DAMPING = 30  # times the control's own curvature; a route that gains nothing under this has settled
ARRIVED = 0.02  # a miss, in half squared standard deviations
PULL_RISE, MOST_PULL = 10, 1e5  # on a hard target; the most is in units of the cost of a small move
TRACKING = 100  # small moves, for a deviation of a width over the whole horizon; it then fades in a tenth of that
HOPELESS = 30  # rounds at its present gain: a route that would still not be a rival by then is left


@dataclass
class Model:
    """The flow and the costs about some routes, to first and to second order."""

    moves: Floats  # the next state's derivative in the state
    pushes: Floats  # and in the input
    slopes: Floats  # of the cost paid at each time
    curvatures: Floats


@dataclass
class Descent:
    flow: Flow
    goals: Goals
    starts: Floats
    move_cost: float  # the cost of a small move
    slack: Floats  # for each start, the miss that it may keep

    def excess_misses(self, routes: Routes) -> Floats:
        return self.goals.misses(routes.x, routes.goals) - self.slack[routes.starts]

    def totals(self, routes: Routes) -> Floats:
        """What routes are compared by. Removing a miss would cost about twice its penalty."""
        factor = 2 if self.goals.penalty is None else 1
        totals: Floats = routes.costs + factor * routes.pulls * self.goals.misses(routes.x, routes.goals)
        return totals

    def __call__(self, guesses: Routes, margin: Callable[[Floats], Floats]) -> Routes:
        """The distinct routes that the guesses lead to. Those far beyond the `margin` of the best are left early."""
        routes = self._first_routes(guesses)
        if not len(routes):
            return routes
        damping, is_active = np.zeros(len(routes)), np.ones(len(routes), bool)
        for _ in range(MOST_ROUNDS):
            if not is_active.any():
                break
            some = np.flatnonzero(is_active)
            better, gains = self._improved(routes[some], damping[some])
            damping[some] = np.where(gains > 0, damping[some] / 4, 6 * damping[some] + 1)
            sizes = self._scales(better) + self.totals(better) - better.costs
            is_stuck = (damping[some] > MOST_DAMPING) | (gains < 0)
            is_short = self._may_pull_harder(better)
            is_pulled = is_short & (is_stuck | (gains < NEARLY_SETTLED * sizes))
            better.pulls[is_pulled] *= PULL_RISE
            damping[some[is_pulled]] = 0
            is_active[some] = is_short | ~(is_stuck | ((gains > 0) & (gains < SETTLED * sizes)))
            for whole, part in zip(vars(routes).values(), vars(better).values(), strict=True):
                whole[(slice(None), some) if whole.ndim > 1 else some] = part
            totals = self.totals(routes)
            best = least_between_same_places(routes, np.where(self._may_pull_harder(routes), np.inf, totals))[some]
            is_active[some] &= ~((gains > 0) & (totals[some] - HOPELESS * gains > best + margin(best)))
            kept = routes.are_distinct(np.where(is_active, totals, totals - SETTLED * abs(totals)), self.flow.widths)
            routes, damping, is_active = routes[kept], damping[kept], is_active[kept]
        is_short = self._may_pull_harder(routes)
        return routes if is_short.all() else routes[~is_short | (self.excess_misses(routes) < 1)]

    def tracking(self, routes: Routes) -> Routes:
        """With a feedback that rejoins each route soon, so that a start beside it passes the same gaps."""
        if not len(routes):
            return routes
        model = self.model(routes, routes.pulls, STENCIL)
        model.curvatures += np.diag(TRACKING * self.move_cost / len(self.flow.steps) / self.flow.widths**2)
        return dataclasses.replace(routes, gains=riccati(model, routes.v, self.flow.steps, None, 0.0)[1])

    def model(self, routes: Routes, pulls: Floats, stencil: float) -> Model:
        flow, x, v = self.flow, routes.x, routes.v
        n, m = x.shape[2], v.shape[2]
        sizes = TINY * np.r_[flow.widths, np.full(m, np.sqrt(self.move_cost / np.ptp(flow.times)))]
        nudged = np.concatenate([x[:-1], v], 2)[:, :, None] + np.diag(sizes)
        changes = (flow.step(slice(None), nudged[..., :n], nudged[..., n:]) - x[1:, :, None]).mT / sizes
        slopes, curvatures = np.zeros(x.shape), np.zeros((*x.shape, n))
        if flow.problem.state_cost.symbols - {"t"}:
            found = _convex_fit(flow.state_cost, flow.sample_points(x), stencil * flow.widths)
            for total, part in zip((slopes, curvatures), found, strict=True):
                half = np.einsum("k,ks...->k...", flow.steps / 2 / flow.samples, part)
                total[:-1] += half
                total[1:] += half
        goals, stiffness = self.goals, self.goals.stiffness(routes.goals, pulls)
        for condition, k in zip(flow.problem.conditions, goals.stops, strict=True):
            if condition.cost is not None:
                slope, curvature = _convex_fit(functools.partial(flow.cost_at, condition), x[k], stencil * flow.widths)
                slopes[k] += slope
                curvatures[k] += curvature
        goals.add_slopes(slopes, np.einsum("kij,kj->ki", stiffness, goals.offsets(goals.read(x), routes.goals)))
        goals.add_curvatures(curvatures, stiffness)
        changes = np.nan_to_num(changes, posinf=0, neginf=0)
        return Model(changes[..., :n], changes[..., n:], slopes, curvatures)

    def _first_routes(self, guesses: Routes) -> Routes:
        x, v = self._flown(guesses, np.zeros((1, *guesses.v.shape)).swapaxes(0, 1))
        routes = dataclasses.replace(guesses, x=x[:, 0], v=v[:, 0], costs=self._costs(x, v, guesses.goals)[0])
        if self.goals.penalty is not None:
            routes.pulls = np.full(len(routes), self.goals.penalty)
        else:  # at first a miss costs a few times what the route does, which keeps the steps within the linear range
            misses = self.goals.misses(routes.x, routes.goals)
            routes.pulls = np.where(guesses.pulls > 0, guesses.pulls, 3 * self._scales(routes) / (misses + 1))
        return routes[np.isfinite(self.totals(routes))]

    def _scales(self, routes: Routes) -> Floats:
        """A size of each route's cost that no constant in the costs changes."""
        return np.einsum("k,kri,kri->r", self.flow.steps, routes.v, routes.v) / 2 + self.move_cost

    def _may_pull_harder(self, routes: Routes) -> np.ndarray:
        is_far = self.excess_misses(routes) > ARRIVED
        return is_far & (routes.pulls < MOST_PULL * self.move_cost) & (self.goals.penalty is None)

    def _improved(self, routes: Routes, damping: Floats) -> tuple[Routes, Floats]:
        """After one round, with what each has gained: zero if its step failed, and −1 if it promised nothing."""
        model = self.model(routes, routes.pulls, STENCIL)
        moves, routes.gains, _ = riccati(model, routes.v, self.flow.steps, self.flow.limits, damping)
        x, v = self._flown(routes, SHARES[:, None, None] * moves[:, None])
        costs = self._costs(x, v, routes.goals)
        totals = np.nan_to_num(costs + routes.pulls * self.goals.misses(x, routes.goals), nan=np.inf)
        best, every = totals.argmin(0), np.arange(len(routes))
        gains = routes.costs + routes.pulls * self.goals.misses(routes.x, routes.goals) - totals[best, every]
        taken = np.flatnonzero(gains > 0)
        routes.x[:, taken], routes.v[:, taken] = x[:, best[taken], taken], v[:, best[taken], taken]
        routes.costs[taken] = costs[best[taken], taken]
        promised = np.einsum("k,kri,kri->r", self.flow.steps, moves, moves) * (1 + damping) ** 2
        return routes, np.where(gains > 0, gains, np.where(promised < SETTLED * self._scales(routes), -1, 0))

    def _flown(self, routes: Routes, changes: Floats) -> tuple[Floats, Floats]:
        """Under their feedback, once for each change of the inputs, on a new second axis."""
        x, v = np.empty((len(routes.x), *changes.shape[1:3], routes.x.shape[2])), np.empty(changes.shape)
        x[0], (low, high) = self.starts[routes.starts], self.flow.limits
        for k, change in enumerate(changes):
            feedback = np.einsum("rij,srj->sri", routes.gains[k], x[k] - routes.x[k])
            v[k] = np.minimum(np.maximum(routes.v[k] + change + feedback, low), high)
            x[k + 1] = self.flow.step(k, x[k], v[k])
        return x, v

    def _costs(self, x: Floats, v: Floats, goals: Ints) -> Floats:
        costs = self.flow.running_cost(x, v) + self.flow.terminal_cost(x[-1]) + self.goals.fee(x, goals)
        return np.where(np.isfinite(x[-1]).all(-1) & np.isfinite(costs), costs, np.inf)


def least_between_same_places(routes: Routes, values: Floats) -> Floats:
    is_same = (routes.starts[:, None] == routes.starts) & (routes.goals[:, None] == routes.goals)
    least: Floats = np.where(is_same, values, np.inf).min(1, initial=np.inf)
    return least


def riccati(
    model: Model, v: Floats, steps: Floats, limits: Floats | None, damping: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """The best changes of the inputs, their gains, and the curvature of the cost to go after each step.

    An input that presses on a limit is held there.
    """
    n, m = model.pushes.shape[2:]
    changes, gains, curvatures = np.empty(v.shape), np.empty((*v.shape, n)), np.empty(model.moves.shape)
    slope, curvature = model.slopes[-1][..., None], model.curvatures[-1]
    own = np.multiply.outer(1 + damping, np.eye(m))
    is_limited = limits is not None and np.isfinite(limits).any()
    for k in reversed(range(len(steps))):
        check_deadline()
        a, b, curvatures[k] = model.moves[k], model.pushes[k], curvature
        wish = steps[k] * v[k, :, :, None] + b.mT @ slope
        if is_limited:
            assert limits is not None
            is_free = np.where(wish[..., 0] > 0, v[k] > limits[0], v[k] < limits[1])
            b, wish = b * is_free[:, None], wish * is_free[..., None]
        weighted = b.mT @ curvature
        bend, cross = steps[k] * own + weighted @ b, weighted @ a
        found = -_solve(bend, np.concatenate([wish, cross], 2))
        changes[k], gains[k] = found[..., 0], found[..., 1:]
        slope = model.slopes[k][..., None] + a.mT @ slope + cross.mT @ found[..., :1]
        closed = a + b @ gains[k]  # this form stays positive under round-off
        curvature = model.curvatures[k] + closed.mT @ curvature @ closed + steps[k] * gains[k].mT @ own @ gains[k]
    return changes, gains, curvatures


def _solve(matrices: Floats, right: Floats) -> Floats:
    """By elimination, which positive matrices allow with no pivots, and which never raises."""
    both = np.concatenate([matrices, right], 2)
    for j in range(size := matrices.shape[1]):
        row = both[:, j] / both[:, j, j, None]
        both -= both[:, :, j, None] * row[:, None]
        both[:, j] = row
    return np.where(np.isfinite(both[..., size:]), both[..., size:], 0)


def _convex_fit(cost: Callable[[Floats], Floats], x: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """The slope and the convex part of the curvature, by central differences."""
    n = len(sizes)
    pairs = list(itertools.combinations(range(n), 2))
    moves = np.vstack([np.eye(n), *(np.eye(n)[i] + np.eye(n)[j] for i, j in pairs)]) * sizes
    values = cost(x[..., None, :] + np.vstack([moves, -moves, np.zeros(n)]))
    values = np.nan_to_num(values - values[..., -1:], posinf=0, neginf=0)
    up, down = values[..., : len(moves)], values[..., len(moves) : -1]
    bends, curvature = up + down, np.zeros((*x.shape, n))
    curvature[..., range(n), range(n)] = bends[..., :n]
    for column, (i, j) in enumerate(pairs, n):
        curvature[..., i, j] = curvature[..., j, i] = (bends[..., column] - bends[..., i] - bends[..., j]) / 2
    is_doubtful = (2 * bends[..., :n] < abs(curvature).sum(-1)).any(-1)  # the others are convex, by Gershgorin
    strengths, directions = np.linalg.eigh(curvature[is_doubtful].clip(-1e100, 1e100))
    curvature[is_doubtful] = directions * np.maximum(strengths, 0)[:, None] @ directions.mT
    return (up - down)[..., :n] / (2 * sizes), curvature / np.outer(sizes, sizes)
