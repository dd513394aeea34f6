"""A result on a fixed mesh, for its pictures."""

import functools
from typing import Any

import numpy as np

from fem_memhorn.geometry import Lattice, lattice_volumes, tensor_points
from fem_memhorn.mesh.geometry.mesh import Mesh, lattice_simplices
from fem_memhorn.mesh.stored import MeshFields
from fem_memhorn.pictures.scene import Scene
from fem_memhorn.pictures.views import View, points_along
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.solution import Solution


class MeshScene(Scene):
    def __init__(self, solution: Solution) -> None:
        super().__init__(solution, MeshFields(solution.folder))
        self._mesh: Mesh = self.fields.mesh
        self._samples = functools.cache(self._sample)

    def target(self, view: View) -> Floats:
        if len(self.observed) < self._mesh.dim:
            return super().target(view)
        return self._integrate(view, self.times[-1], self.fields["target"][:, None])[:, 0]

    def _lay_view(self, states: tuple[int, ...]) -> View:
        mesh = self._mesh
        if len(states) == mesh.dim:
            return View(list(states), self.names, False, mesh.points, mesh=mesh)
        axes = self._samples(states)[0]
        view = View.on_lattice(list(states), self.names, axes)
        inside = self._integrate(view, self.times[0], np.ones((len(mesh.points), 1)))[:, 0] > 0
        if len(states) == 2 and not inside.all():
            cells = lattice_simplices(axes).cells
            view.mesh = Mesh(view.points, cells[inside[cells].all(1)])
        return view

    def _sample(self, states: tuple[int, ...]) -> tuple[list[Floats], Any, Floats]:
        """The shown axes; a lattice along them and then the hidden ones, located; and the hidden weights."""
        hidden = [k for k in range(self._mesh.dim) if k not in states]
        axes = self._mesh.even_axes([points_along(self._mesh.dim)] * self._mesh.dim)
        order = [*states, *hidden]
        located = self._mesh.locate(tensor_points([axes[k] for k in order])[:, np.argsort(order)])
        return [axes[k] for k in states], located, lattice_volumes([axes[k] for k in hidden]).ravel()

    def _nodal(self, name: str, t: float) -> Floats:
        return self.fields.series(name).at(t)

    def _integrate(self, view: View, t: float, values: Floats) -> Floats:
        if not view.is_marginal:
            return values
        _, located, weights = self._samples(tuple(view.states))
        return weights @ self._mesh.interpolate(values, located).reshape(len(view.points), len(weights), -1)

    def _pointwise(self, view: View, name: str, t: float) -> Floats:
        return self._nodal(name, t)

    def _target_lattice(self) -> Lattice:
        n = len(self.observed)
        return Lattice(np.zeros(n), np.eye(n), [self.fields[f"target_axes/{k}"] for k in range(n)], np.zeros(n))
