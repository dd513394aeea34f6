"""A solved path on a frame: its outlines, its policy, its fields, and its claim on the particles."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.checks.stability import Stability
from fem_memhorn.errors import InputError
from fem_memhorn.frames.defined import defined_points, where_defined
from fem_memhorn.frames.ends import MOSTLY_INSIDE
from fem_memhorn.frames.motion import Motion
from fem_memhorn.frames.outline import Outline, path_outlines
from fem_memhorn.frames.stencils import gradient
from fem_memhorn.frames.survey import Survey
from fem_memhorn.frames.swarm import Swarm
from fem_memhorn.frames.tails import long_tail
from fem_memhorn.geometry.frame import Frame, FrameGrid
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.geometry.moving import MovingSeries
from fem_memhorn.geometry.pieces import cut_steps, from_within
from fem_memhorn.geometry.space import Space
from fem_memhorn.geometry.spacing import middles
from fem_memhorn.model.problem import Problem
from fem_memhorn.particles import apply_each, fly
from fem_memhorn.policy import write_frame_policy
from fem_memhorn.recursion.claim import Claim, Marginal, Value, with_curvature
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.search.challenge import Solved
from fem_memhorn.storage.frame_series import write_frame_series
from fem_memhorn.storage.history import History


@dataclass
class FrameAnswer:
    """An `Answer`. The remainder S′ and the masses at each time are whole, and held by rank 0 alone."""

    format_version: ClassVar[int] = 2
    problem: Problem
    survey: Survey
    grid: FrameGrid
    lam: float
    ends: Ends
    rests: History
    masses: History

    @property
    def times(self) -> Floats:
        return self.grid.times

    @property
    def walls(self) -> Space:
        return self.survey.space

    @property
    def inputs(self) -> int:
        return self.survey.returning.shape[1]

    @property
    def negative_mass(self) -> float:
        return float(-np.minimum(self.masses[len(self.times) - 1], 0).sum())

    @cached_property
    def frame(self) -> Frame:
        """With a row for each of the sweeps' times."""
        given, motion = self.grid.frame, Motion(self.grid.frame)
        return Frame(self.times, np.array([motion.row(t) for t in self.times]), given.counts, given.periods)

    def outlines(self) -> list[Outline]:
        survey, layout = self.survey, self.survey.layout.of(self.grid.kind)
        return path_outlines(
            self.frame, lambda k: (self.masses[k], self.rests[k]), layout, survey.unit, bool(survey.edges)
        )

    def swarm(self) -> Swarm | None:
        """Particles flown under the policy; none if the steps are too long to fly."""
        series, limits = MovingSeries(self.frame, self.walls, self._control), self.problem.limits(self.inputs)
        x, rng = self.walls.fold(self.survey.routing.points), np.random.default_rng(0)

        def law(t: float, x: Floats) -> Floats:
            return series.nearest(t, x)[0].clip(*limits.T)

        times = cut_steps(self.times, 2)
        moments = fly(self.problem, self.walls, law, x, times, lambda p: rng.standard_normal((len(x), p)))
        try:
            with np.errstate(all="ignore"):
                paths = np.array([moment.x for moment in moments])
        except InputError:
            return None
        for k in np.flatnonzero(self.walls.periodic):
            paths[..., k] = np.unwrap(paths[..., k], axis=0, period=self.walls.periods[k])
        return Swarm(times, paths).at(self.times)

    def flown_leak(self, space: Space) -> float:
        """The share of the particles that ever pass the middle of an outermost cell, at an open end."""
        if (swarm := self.swarm()) is None:
            return 1.0
        has_left = np.zeros(swarm.x.shape[1], bool)
        for row, x in zip(self.frame.rows, swarm.x, strict=True):
            layer = self.frame.layer(row)
            z, rims = (x - layer.centre) @ layer.unshear.T, np.array([middles(axis)[[0, -1]] for axis in layer.axes])
            has_left |= (np.stack([z < rims[:, 0], z > rims[:, 1]], axis=2) & space.open_ends).any((1, 2))
        return float(has_left.mean())

    def solved(self, price: Floats, cost: float) -> Solved:
        """For the challenge. `price` is at the target's nodes."""
        motion, seen, (first, start, _) = Motion(self.grid.frame), sorted(self.problem.seen), self._value(0)

        def region(t: float, x: Floats) -> Flags:
            return motion.at(t)[0].contains(self.walls.fold(x))

        def price_at(x: Floats) -> Floats:
            layer = motion.at(self.times[-1])[0].of(seen)
            return layer.nearest(price, self.walls.fold(x)[:, seen])[0] if seen else np.full(len(x), price[0])

        return Solved(region, lambda x: first.nearest(start, self.walls.fold(x))[0], price_at, cost)

    def cost_of_tails(self, price: Floats) -> tuple[float, float]:
        """What long tails add, and its error. A soft target's are not worth reaching."""
        problem, survey, seen = self.problem, self.survey, sorted(self.problem.seen)
        (first, start, _), found = self._value(0), [(0.0, 0.0)]
        if not survey.routing.tubes:
            return found[0]
        if tail := long_tail(survey.initial, problem.initial, list(range(len(first.axes))), self.walls):
            masses = self.ends.initial
            found.append(tail.extra_cost(survey.routing.tail_costs(tail, False), first, -start, masses, masses))
        if survey.target is not None and problem.target is not None and problem.penalty is None:
            order, last = [seen.index(k) for k in problem.seen], self.frame.layer(self.frame.rows[-1]).of(seen)
            if tail := long_tail(survey.target, problem.target, order, self.walls.of(seen)):
                reached = self.ends.observe(self.masses[len(self.times) - 1])
                costs = survey.routing.tail_costs(tail, True)
                found.append(tail.extra_cost(costs, last, price, self.ends.target, reached))
        extra, doubt = np.sum(found, axis=0).tolist()
        return extra, doubt

    def write_policy(self, path: Path) -> None:
        problem, guess_times = self.problem, self.survey.guess.path.times
        gains = self.survey.returning[np.minimum(guess_times.searchsorted(self.times), len(guess_times) - 1)]
        controls = map(self._control, range(len(self.times)))
        write_frame_policy(path, problem.states, self.frame, self.walls, controls, gains, problem.limits(self.inputs))

    def claim(self) -> Claim:
        first, last = self.frame.layer(self.frame.rows[0]), self.frame.layer(self.frame.rows[-1])
        start = Marginal(first, self.survey.initial.density, self.ends.initial / first.volumes)
        masses = self.masses[len(self.times) - 1]
        if self.survey.target is None:
            reached = masses / last.volumes
            end = Marginal(last, lambda x: last.interpolate(reached, x), reached)
            return Claim(start, end, reached, list(range(len(last.axes))))
        seen = sorted(self.problem.seen)
        layer = last.of(seen)
        target, reached = self.survey.target, self.ends.observe(masses) / layer.volumes
        if self.ends.target.sum() > MOSTLY_INSIDE:
            return Claim(start, Marginal(layer, target.density, self.ends.target / layer.volumes), reached, seen)
        both = layer.reaching(target.points[target.weights > 1e-4 * target.weights.max()])
        end = Marginal(both, target.density, target.density(both.points) / target.total)
        return Claim(start, end, layer.interpolate(reached, both.points), seen)

    def value(self) -> Value:
        def derivatives(k: int) -> Floats:
            layer, _, slope = self._value(k)
            return with_curvature(slope, lambda values: gradient(layer, values).T @ layer.unshear)

        series = MovingSeries(self.frame, self.walls, derivatives)
        return Value(self._value(0)[1], lambda t, x: series.nearest(t, x)[0])

    def write_fields(self, folder: Path, extras: dict[str, Floats]) -> dict[str, Any]:
        stability, claim = Stability(self.problem, self.times, self.lam), self.claim()

        def fields() -> Iterator[dict[str, Floats]]:
            for k in range(len(self.times)):
                layer, value, slope = self._value(k)
                x = defined_points(self.problem, self.times[k], *map(self.walls.fold, (layer.points, layer.middle)))
                yield stability.fields(k, x, layer.volumes, value, slope, self.masses[k] / layer.volumes)

        seen = sorted(self.problem.seen)
        ends = {"initial": claim.start.values, "seen": np.array(seen, int)}
        if seen:
            ends["target"] = self.ends.target / self.frame.layer(self.frame.rows[-1]).of(seen).volumes
        shown = sorted(self.survey.layout.order[:3])
        write_frame_series(folder, self.frame, self.walls, shown, fields(), ends | extras)
        return stability.report()

    def _control(self, k: int) -> Floats:
        """Not yet limited."""
        layer, _, slope = self._value(k)
        fold, t = self.walls.fold, from_within(self.times)[k]
        g = where_defined(self.problem.input, t, fold(layer.points), fold(layer.middle))
        return apply_each(np.linalg.inv(self.problem.control_weight(g.shape[2])) @ g.mT, slope)

    def _value(self, k: int) -> tuple[Layer, Floats, Floats]:
        """The nodes at times[k], with S and ∇S in the user's states."""
        row, rest = self.frame.rows[k], self.rests[k]
        layer, reference = self.frame.layer(row), self.frame.reference(row)
        slope = gradient(layer, rest) + reference.gradient(layer.coordinates)
        return layer, rest + reference(layer.coordinates), slope.T @ layer.unshear
