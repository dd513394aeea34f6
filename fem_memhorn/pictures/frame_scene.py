"""A result on a moving frame, for its pictures. Their axes stand still, and hold the whole path."""

from functools import cached_property

import numpy as np
from matplotlib import rcParams

from fem_memhorn.frame.stored import FrameFields
from fem_memhorn.geometry import Lattice
from fem_memhorn.pictures import marks
from fem_memhorn.pictures.scene import Scene
from fem_memhorn.pictures.views import TAIL, View, integrated, points_along
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.solution import Solution


class FrameScene(Scene):
    def __init__(self, solution: Solution) -> None:
        super().__init__(solution, FrameFields(solution.folder))
        self._policy = solution.policy
        self.periods = self.fields.walls.periods

    def _lay_view(self, states: tuple[int, ...]) -> View:
        count = points_along(1 if len(states) == 1 else len(self.names))  # a curve is cheap, whatever it hides
        axes = [np.linspace(low, high, count) for low, high in self._bounds[list(states)]]
        return View.on_lattice(list(states), self.names, axes)

    def _nodal(self, name: str, t: float) -> Floats:
        return np.asarray(self.fields.series(name).at(t)[1])

    def _integrate(self, view: View, t: float, values: Floats) -> Floats:
        return integrated(self.fields.series("rho").at(t)[0], values, view.states, view.points)

    def _pointwise(self, view: View, name: str, t: float) -> Floats:
        if name == "control":  # which goes on beyond the frame
            return self._policy(t, view.points)
        return np.asarray(self.fields.series(name).nearest(t, view.points)[0])

    def _target_lattice(self) -> Lattice:
        lattice: Lattice = self.fields.lattice(-1).of(self.observed)
        return lattice

    @cached_property
    def _bounds(self) -> Floats:
        """For each state: its walls or its period, and where it has none, the reach of the density and the target."""
        fields = self.fields
        every = list(range(len(self.names)))
        looks = np.unique(self.times.searchsorted(marks.moments(self, marks.FRAMES)))
        densities = [(every, fields.lattice(k), fields[f"rho/{k}"][:, 0]) for k in looks]
        if self.observed:
            densities.append((self.observed, self._target_lattice(), fields["target"]))
        low = np.full(len(every), np.inf)
        high = np.full(len(every), -np.inf)
        for states, lattice, rho in densities:
            masses = np.maximum(rho, 0) * lattice.volumes
            for k, places in zip(states, lattice.points.T, strict=True):
                shares, cuts = np.histogram(places, 200, weights=masses / masses.sum())
                first, last = shares.cumsum().searchsorted([TAIL, 1 - TAIL])
                low[k] = min(low[k], cuts[first])
                high[k] = max(high[k], cuts[last + 1])
        walls = fields.walls.box
        margin = rcParams["axes.xmargin"] * (high - low)
        return np.asarray(np.where(np.isfinite(walls), walls, np.c_[low - margin, high + margin]))
