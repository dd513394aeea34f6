"""A solved path on a frame: its envelopes, its policy, its fields, and what it predicts of the particles."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.flight.particles import Swarm, apply_each, fly, independent_normals
from fem_memhorn.frame.ends import MOSTLY_INSIDE
from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.grid import FrameGrid, lattices_at
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.geometry.series import FrameSeries
from fem_memhorn.frame.operator.stencils import gradient
from fem_memhorn.frame.planning.envelope import Envelope, path_envelopes
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.frame.series_file import write_frame_series
from fem_memhorn.frame.stored import write_frame_policy
from fem_memhorn.geometry import Lattice, Space, cut_steps, from_within, middles
from fem_memhorn.model import Problem
from fem_memhorn.recursion.answer import EndDensities, FieldsOf, Marginal, NodalValues, Value, with_curvature
from fem_memhorn.recursion.ends import Ends
from fem_memhorn.routes.search.challenge import Solved
from fem_memhorn.routes.search.tails import long_tail
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.storage.history import History
from fem_memhorn.survey import defined_points, where_defined


@dataclass
class FrameAnswer:
    """An `Answer`. The remainder S′ and the masses at each time are whole, and held by rank 0 alone."""

    problem: Problem
    survey: FrameSurvey
    grid: FrameGrid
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
        return max(float(-np.minimum(self.masses[k], 0).sum()) for k in self.survey.arrivals(self.times))

    @cached_property
    def frame(self) -> Frame:
        """With a row for each of the sweeps' times."""
        given = self.grid.frame
        motion = Motion(given)
        return Frame(self.times, np.array([motion.row(t) for t in self.times]), given.counts, given.periods)

    def envelopes(self) -> list[Envelope]:
        survey = self.survey
        alignment = survey.alignment.of(self.grid.kind)
        return path_envelopes(
            self.frame, lambda k: (self.masses[k], self.rests[k]), alignment, survey.move_cost, bool(survey.jumps)
        )

    def swarm(self) -> Swarm | None:
        """Particles flown under the policy; none if the steps are too long to fly."""
        series = FrameSeries(self.frame, self.walls, self._control)
        limits = self.problem.limits(self.inputs)
        x = self.walls.fold(self.survey.routing.points)

        def law(t: float, x: Floats) -> Floats:
            return series.nearest(t, x)[0].clip(*limits.T)

        times = cut_steps(self.times, 2)
        moments = fly(self.problem, self.walls, law, x, times, independent_normals(np.random.default_rng(0), len(x)))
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
        swarm = self.swarm()
        if swarm is None:
            return 1.0
        has_left = np.zeros(swarm.x.shape[1], bool)
        for row, x in zip(self.frame.rows, swarm.x, strict=True):
            lattice = self.frame.lattice(row)
            z = (x - lattice.centre) @ lattice.unshear.T
            rims = np.array([middles(axis)[[0, -1]] for axis in lattice.axes])
            is_past_rim = np.stack([z < rims[:, 0], z > rims[:, 1]], axis=2)
            has_left |= (is_past_rim & space.open_ends).any((1, 2))
        return float(has_left.mean())

    def solved(self, multiplier: Floats, cost: float) -> Solved:
        """For the challenge. `multiplier` is at the targets' nodes."""
        motion = Motion(self.grid.frame)
        first, start_value, _ = self._value(0)
        asked = list(zip(self._lattices, self.survey.observed, self.ends.split(multiplier), strict=True))

        def region(t: float, x: Floats) -> Flags:
            return motion.at(t)[0].contains(self.walls.fold(x))

        def multiplier_at(path: Floats) -> float:
            total = 0.0
            for x, (lattice, observed, own) in zip(self.walls.fold(path), asked, strict=True):
                values = lattice.of(observed).nearest(own, x[None, observed])[0] if observed else own
                total += float(values[0])
            return total

        def value_at_start(x: Floats) -> Floats:
            return first.nearest(start_value, self.walls.fold(x))[0]

        return Solved(region, value_at_start, multiplier_at, cost)

    def cost_of_tails(self, multiplier: Floats) -> tuple[float, float]:
        """What long tails add, and its error."""
        if not self.survey.routing.tubes:
            return 0.0, 0.0
        costs = [self._cost_of_start_tail()]
        costs += [self._cost_of_target_tail(k, own) for k, own in enumerate(self.ends.split(multiplier))]
        extra, error = np.sum(costs, axis=0).tolist()
        return extra, error

    def _cost_of_start_tail(self) -> tuple[float, float]:
        every_state = list(range(len(self.problem.states)))
        tail = long_tail(self.survey.initial, self.problem.initial, every_state, self.walls)
        if not tail:
            return 0.0, 0.0
        lattice, value, _ = self._value(0)
        masses = self.ends.initial
        return tail.extra_cost(self.survey.routing.tail_costs(tail, None), lattice, -value, masses, masses)

    def _cost_of_target_tail(self, k: int, multiplier: Floats) -> tuple[float, float]:
        """Of condition k. A soft target's tails are not worth reaching."""
        condition = self.problem.conditions[k]
        target = self.survey.targets[k]
        if target is None or condition.target is None or not condition.is_hard:
            return 0.0, 0.0
        observed = self.survey.observed[k]
        order = [observed.index(state) for state in condition.observed]
        tail = long_tail(target, condition.target, order, self.walls.of(observed))
        if not tail:
            return 0.0, 0.0
        nodal = self.ends.conditions[k]
        reached = nodal.observe(self._masses_at(k))
        costs = self.survey.routing.tail_costs(tail, k)
        return tail.extra_cost(costs, self._lattices[k].of(observed), multiplier, nodal.target, reached)

    def write_policy(self, path: Path) -> None:
        problem = self.problem
        guess_times = self.survey.guess.path.times
        gains = self.survey.returning[np.minimum(guess_times.searchsorted(self.times), len(guess_times) - 1)]
        controls = map(self._control, range(len(self.times)))
        write_frame_policy(path, problem.states, self.frame, self.walls, controls, gains, problem.limits(self.inputs))

    def densities(self, condition: int = -1) -> EndDensities:
        first = self.frame.lattice(self.frame.rows[0])
        start = Marginal(first, self.survey.initial.density, self.ends.initial / first.volumes)
        last = self._lattices[condition]
        masses = self._masses_at(condition)
        target = self.survey.targets[condition]
        if target is None:
            reached = masses / last.volumes
            end = Marginal(last, lambda x: last.interpolate(reached, x), reached)
            return EndDensities(start, end, reached, list(range(len(last.axes))))

        observed = self.survey.observed[condition]
        nodal = self.ends.conditions[condition]
        lattice = last.of(observed)
        reached = nodal.observe(masses) / lattice.volumes
        if nodal.target.sum() > MOSTLY_INSIDE:
            end = Marginal(lattice, target.density, nodal.target / lattice.volumes)
            return EndDensities(start, end, reached, observed)

        # The target lies beyond the frame, so it needs nodes of its own.
        both = lattice.reaching(target.points[target.weights > 1e-4 * target.weights.max()])
        end = Marginal(both, target.density, target.density(both.points) / target.total)
        return EndDensities(start, end, lattice.interpolate(reached, both.points), observed)

    def nodal(self, k: int) -> NodalValues:
        lattice, value, slope = self._value(k)
        fold = self.walls.fold
        x = defined_points(self.problem, self.times[k], fold(lattice.points), fold(lattice.middle))
        return NodalValues(k, x, lattice.volumes, value, slope, self.masses[k] / lattice.volumes)

    def value(self) -> Value:
        def derivatives(k: int) -> Floats:
            lattice, _, slope = self._value(k)
            return with_curvature(slope, lambda values: gradient(lattice, values).T @ lattice.unshear)

        series = FrameSeries(self.frame, self.walls, derivatives)
        return Value(self._value(0)[1], lambda t, x: series.nearest(t, x)[0])

    def write_fields(self, folder: Path, fields_of: FieldsOf, extras: dict[str, Floats]) -> None:
        observed = self.survey.observed[-1]
        ends = {"initial": self.densities().start.values, "seen": np.array(observed, int)}
        if observed:
            ends["target"] = self.ends.conditions[-1].target / self._lattices[-1].of(observed).volumes
        fields = (fields_of(self.nodal(k)) for k in range(len(self.times)))
        shown = sorted(self.survey.alignment.order[:3])
        write_frame_series(folder, self.frame, self.walls, shown, fields, ends | extras)

    @cached_property
    def _lattices(self) -> list[Lattice]:
        return lattices_at(self.grid, self.survey.condition_times)

    def _masses_at(self, condition: int) -> Floats:
        return self.masses[self.survey.arrivals(self.times)[condition]]

    def _control(self, k: int) -> Floats:
        """Not yet limited."""
        lattice, _, slope = self._value(k)
        fold = self.walls.fold
        t = from_within(self.times)[k]
        g = where_defined(self.problem.input, t, fold(lattice.points), fold(lattice.middle))
        return apply_each(np.linalg.inv(self.problem.control_weight(g.shape[2])) @ g.mT, slope)

    def _value(self, k: int) -> tuple[Lattice, Floats, Floats]:
        """The nodes at times[k], with S and ∇S in the user's states."""
        lattice = self.frame.lattice(self.frame.rows[k])
        reference = self.frame.reference(self.frame.rows[k])
        rest = self.rests[k]
        slope = gradient(lattice, rest) + reference.gradient(lattice.coordinates)
        return lattice, rest + reference(lattice.coordinates), slope.T @ lattice.unshear
