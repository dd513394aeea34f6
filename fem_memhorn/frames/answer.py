"""A solved path on a frame: its outlines, its policy, its fields, and its claim on the particles."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.checks.stability import Stability
from fem_memhorn.frames.ends import MOSTLY_INSIDE
from fem_memhorn.frames.motion import Motion
from fem_memhorn.frames.outline import Outline, path_outlines
from fem_memhorn.frames.stencils import gradient
from fem_memhorn.frames.survey import Survey
from fem_memhorn.geometry.frame import Frame, FrameGrid
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.geometry.moving import MovingSeries
from fem_memhorn.geometry.pieces import from_within
from fem_memhorn.geometry.space import Space
from fem_memhorn.model.problem import Problem
from fem_memhorn.policy import write_frame_policy
from fem_memhorn.recursion.claim import Claim, Marginal, Value, with_curvature
from fem_memhorn.recursion.ends import Ends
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
        survey = self.survey
        return path_outlines(
            self.frame, lambda k: (self.masses[k], self.rests[k]), survey.layout, survey.unit, bool(survey.edges)
        )

    def write_policy(self, path: Path) -> None:
        problem, guess_times = self.problem, self.survey.guess.path.times

        def controls() -> Iterator[Floats]:
            for k, t in enumerate(from_within(self.times)):
                layer, _, slope = self._value(k)
                gain = problem.gain(t, self.walls.fold(layer.points))
                yield slope @ gain[0].T if len(gain) == 1 else np.einsum("kij,kj->ki", gain, slope)

        gains = self.survey.returning[np.minimum(guess_times.searchsorted(self.times), len(guess_times) - 1)]
        write_frame_policy(path, problem.states, self.frame, self.walls, controls(), gains, problem.limits(self.inputs))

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
                x = self.walls.fold(layer.points)
                yield stability.fields(k, x, layer.volumes, value, slope, self.masses[k] / layer.volumes)

        seen = sorted(self.problem.seen)
        ends = {"initial": claim.start.values, "seen": np.array(seen, int)}
        if seen:
            ends["target"] = self.ends.target / self.frame.layer(self.frame.rows[-1]).of(seen).volumes
        shown = sorted(self.survey.layout.order[:3])
        write_frame_series(folder, self.frame, self.walls, shown, fields(), ends | extras)
        return stability.report()

    def _value(self, k: int) -> tuple[Layer, Floats, Floats]:
        """The nodes at times[k], with S and ∇S in the user's states."""
        row, rest = self.frame.rows[k], self.rests[k]
        layer, reference = self.frame.layer(row), self.frame.reference(row)
        slope = gradient(layer, rest) + reference.gradient(layer.coordinates)
        return layer, rest + reference(layer.coordinates), slope.T @ layer.unshear
