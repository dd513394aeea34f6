"""Rows of panels: one field in one two-state view, at several times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from fem_memhorn.pictures import marks
from fem_memhorn.pictures.painter import OUTSIDE, Painter
from fem_memhorn.pictures.scene import Scene
from fem_memhorn.pictures.views import View
from fem_memhorn.runtime.arrays import Floats


@dataclass
class Row:
    view: View
    label: str
    frames: list[Floats]
    colours: str
    scale: Any  # a Matplotlib norm
    presence: list[Floats] | None = None
    at_limit: list[Floats] | None = None

    def picture(self, painter: Painter, k: int) -> Any:
        image = painter.paint(self.view, np.asarray(self.scale(self.frames[k])), self.colours)
        if self.presence is None:
            return image
        return marks.faded(image, painter.paint(self.view, self.presence[k], "gray", outside="white") / 255)

    def draw(self, axes: Any, painter: Painter, k: int, hatched: bool = True) -> Any:
        extent = tuple(self.view.bounds.T.ravel())
        image = axes.imshow(self.picture(painter, k), extent=extent, aspect="auto", interpolation="bilinear")
        mesh = self.view.mesh
        if mesh is not None and mesh.has_thin_walls:  # they cover no pixel
            thin_walls = mesh.walls[mesh.cells_behind_walls >= 0]
            axes.add_collection(LineCollection(list(mesh.points[thin_walls]), colors=OUTSIDE))
        axes.set_box_aspect(self.view.box_aspect)
        axes.set_autoscale_on(False)
        axes.locator_params(nbins=4)
        if hatched and self.at_limit is not None and self.at_limit[k].max() > 0.5:
            flags = painter.paint(self.view, self.at_limit[k], "gray", outside="black")[..., 0] / 255
            marks.hatch(axes, flags, extent)
        return image

    def colour_bar(self, figure: Any, axes: Any) -> None:
        is_below = min(map(np.min, self.frames)) < self.scale.vmin
        is_above = max(map(np.max, self.frames)) > self.scale.vmax
        arrows = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
        scale = ScalarMappable(self.scale, self.colours)
        figure.colorbar(scale, ax=axes, label=self.label, extend=arrows[is_below, is_above], pad=0.015, aspect=16)


def density_row(view: View, frames: list[Floats], whose: str = "") -> Row:
    return Row(view, marks.density_label(view, whose), frames, marks.DENSITY, Normalize(0, max(map(np.max, frames))))


def density_rows(scene: Scene, times: Floats) -> list[Row]:
    views = scene.views()
    frames = [[scene.density(view, t) for view in views] for t in times]  # each time is read once
    return [density_row(view, list(row)) for view, row in zip(views, zip(*frames, strict=True), strict=True)]


def signed_rows(scene: Scene, name: str, labels: list[str], times: Floats) -> list[Row]:
    """For each column of a field, its views on one scale. Of four states, only the view that shows most of it."""
    views = scene.views()
    read = [[(scene.field(view, name, t), scene.density(view, t)) for view in views] for t in times]  # each time once
    fields = [np.array([at[index][0] for at in read]) for index in range(len(views))]
    rhos = [np.array([at[index][1] for at in read]) for index in range(len(views))]
    masses = [rho * view.weights / (rho @ view.weights).sum() for rho, view in zip(rhos, views, strict=True)]

    rows = []
    for k, label in enumerate(labels):
        scale = marks.signed_scale(np.hstack([field[..., k] for field in fields]), np.hstack(masses))
        sizes = [(mass * abs(field[..., k])).sum() for mass, field in zip(masses, fields, strict=True)]
        chosen = [int(np.argmax(sizes))] if len(scene.names) > 3 else range(len(views))
        for index in chosen:
            view = views[index]
            title = f"conditional mean of {label}" if view.is_marginal else label
            presence = [marks.presence(rho) for rho in rhos[index]]
            row = Row(view, title, list(fields[index][..., k]), marks.SIGNED, scale, presence)
            if name == "control":
                row.at_limit = list(fields[index][..., len(labels) + k])
            rows.append(row)
    return rows
