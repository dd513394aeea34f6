"""Turning a field in a two-state view into an image."""

import os
import sys
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image

from fem_memhorn.errors import MemhornError
from fem_memhorn.pictures.views import PIXELS, View
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.stack import require

OLDEST_HEADLESS_VTK = (9, 4)  # earlier wheels crash without an X server
OUTSIDE = "#b4b4b4"


class Painter:
    """PyVista draws meshes, in an off-screen window whose camera frames the unit square exactly."""

    def paint(self, view: View, values: Floats, colours: str, outside: str = OUTSIDE) -> Any:
        """An RGB image of values that run from 0 to 1."""
        if view.mesh is None:
            rows = Image.fromarray(values.reshape(view.shape).T[::-1].astype(np.float32))
            centres = (0.5, 0.5, rows.width - 0.5, rows.height - 0.5)
            pixels = np.asarray(rows.resize(rows.size, Image.Resampling.BICUBIC, centres))
            return colormaps[colours](pixels, bytes=True)[..., :3]
        plotter = self._plotter
        plotter.set_background(outside)
        unit = np.pad((view.points - view.bounds[0]) / np.ptp(view.bounds, axis=0), ((0, 0), (0, 1)))
        surface = self._pyvista.PolyData.from_regular_faces(unit, view.mesh.cells)
        plain: dict[str, Any] = {"lighting": False, "show_scalar_bar": False, "render": False}
        plotter.add_mesh(surface, scalars=values, cmap=colours, clim=(0, 1), name="field", **plain)
        plotter.camera_position = [(0.5, 0.5, 1), (0.5, 0.5, 0), (0, 1, 0)]
        plotter.camera.parallel_projection = True
        plotter.camera.parallel_scale = 0.5
        plotter.camera.clipping_range = (0.5, 1.5)
        plotter.render()
        return plotter.screenshot()

    def close(self) -> None:
        if "_plotter" in vars(self):
            self._plotter.close()

    @cached_property
    def _pyvista(self) -> Any:
        """VTK takes a second and a hundred megabytes to load, so only meshes pay for it."""
        return require("pyvista", "pyvista", "drawing")

    @cached_property
    def _plotter(self) -> Any:
        if not os.environ.get("DISPLAY") and sys.platform == "linux":
            version = tuple(self._pyvista.vtk_version_info)
            if version < OLDEST_HEADLESS_VTK:
                found = ".".join(map(str, version))
                raise MemhornError(f"drawing with no display needs VTK 9.4 or later, but this is {found}; upgrade vtk")
            os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")  # spares a search for an X server
        plotter = self._pyvista.Plotter(off_screen=True, window_size=[PIXELS, PIXELS])
        plotter.disable_anti_aliasing()  # slow in software, and the image is scaled down anyway
        return plotter
