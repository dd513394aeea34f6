"""Two-state views of a result, and PyVista's drawing of a field in one."""

import contextlib
import itertools
import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyvista

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import MemhornError
from fem_memhorn.geometry.lattice import lattice_simplices, tensor_points
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.geometry.spacing import dual_lengths

PIXELS = 560
OLDEST_HEADLESS_VTK = (9, 4)  # earlier wheels crash without an X server
OUTSIDE = "#b4b4b4"


class View:
    """The mesh itself for two states. For three, a pair of states with the third integrated out."""

    def __init__(self, mesh: Mesh, states: list[str], pair: tuple[int, int]) -> None:
        self.pair, self.names = list(pair), [states[k] for k in pair]
        self.bounds, self.is_marginal = mesh.bounds[:, self.pair], mesh.dim == 3
        self._mesh = flat = mesh
        if self.is_marginal:
            self._hidden = 3 - sum(pair)
            axes = mesh.even_axes([48 if k == self._hidden else 90 for k in range(3)])
            self._shape, self._lengths = [len(axis) for axis in axes], dual_lengths(axes[self._hidden])
            self._located = mesh.locate(tensor_points(axes))
            flat = lattice_simplices([axes[k] for k in pair])
            flat = Mesh(flat.points, flat.cells[(self.density(np.ones(len(mesh.points))) > 0)[flat.cells].all(1)])
        unit = np.pad((flat.points - self.bounds[0]) / np.ptp(self.bounds, axis=0), ((0, 0), (0, 1)))
        self.surface = pyvista.PolyData.from_regular_faces(unit, flat.cells)

    def density(self, values: Floats) -> Floats:
        """A density, or its marginal."""
        if not self.is_marginal:
            return values
        cube = self._mesh.interpolate(values, self._located).reshape(self._shape)
        return (np.moveaxis(cube, self._hidden, -1) @ self._lengths).ravel()

    def field(self, values: Floats, rho: Floats) -> Floats:
        """A field, or its mean under ρ given the two states."""
        if not self.is_marginal:
            return values
        weights = np.maximum(rho, 0) + 1e-9 * rho.max()
        return self.density(values * weights) / np.maximum(self.density(weights), 1e-300)

    @property
    def box_aspect(self) -> float:
        """True to scale, unless the states' ranges are too unlike for that."""
        width, height = np.ptp(self.bounds, axis=0)
        return float(height / width) if 0.45 < height / width < 1.5 else 1.0


def views_of(mesh: Mesh, states: list[str]) -> list[View]:
    return [View(mesh, states, pair) for pair in itertools.combinations(range(mesh.dim), 2)]


class Painter:
    """An off-screen window whose camera frames the unit square exactly."""

    def __init__(self, plotter: Any) -> None:
        self._plotter = plotter

    def paint(self, view: View, values: Floats, colours: str, outside: str = OUTSIDE) -> Any:
        """An RGB image of values that run from 0 to 1."""
        plotter = self._plotter
        plotter.set_background(outside)
        plotter.add_mesh(
            view.surface.copy(),
            scalars=values,
            cmap=colours,
            clim=(0, 1),
            lighting=False,
            show_scalar_bar=False,
            name="field",
            render=False,
        )
        plotter.camera_position = [(0.5, 0.5, 1), (0.5, 0.5, 0), (0, 1, 0)]
        plotter.camera.parallel_projection, plotter.camera.parallel_scale = True, 0.5
        plotter.camera.clipping_range = (0.5, 1.5)
        plotter.render()
        return plotter.screenshot()


@contextlib.contextmanager
def painter() -> Iterator[Painter]:
    if not os.environ.get("DISPLAY") and sys.platform == "linux":
        if (version := tuple(pyvista.vtk_version_info)) < OLDEST_HEADLESS_VTK:
            found = ".".join(map(str, version))
            raise MemhornError(f"drawing with no display needs VTK 9.4 or later, but this is {found}; upgrade vtk")
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")  # spares a search for an X server
    plotter = pyvista.Plotter(off_screen=True, window_size=[PIXELS, PIXELS])
    plotter.disable_anti_aliasing()  # slow in software, and the image is scaled down anyway
    try:
        yield Painter(plotter)
    finally:
        plotter.close()
