"""Figures of fields on two or more states: the end densities, snapshots, flown particles and the animation."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fem_memhorn.pictures import lines, marks
from fem_memhorn.pictures.painter import Painter
from fem_memhorn.pictures.rows import Row, density_row, density_rows, signed_rows
from fem_memhorn.pictures.scene import Scene
from fem_memhorn.runtime.arrays import Floats


class FieldFigures:
    def __init__(self, scene: Scene, painter: Painter) -> None:
        self._scene = scene
        self._painter = painter

    def end_densities(self) -> Figure:
        """On the target's states."""
        scene = self._scene
        if len(scene.observed) == 1:
            return lines.LineFigures(scene).end_densities()
        rows = []
        for view in scene.views(scene.observed):
            start, reached = (scene.density(view, t) for t in scene.times[[0, -1]])
            rows.append(density_row(view, [start, scene.target(view), reached] if scene.observed else [start, reached]))
        return self._grid(rows, ["start", "target", "reached"] if scene.observed else ["start", "reached"])

    def density(self) -> Figure:
        times = marks.moments(self._scene, marks.SNAPSHOTS)
        return self._snapshots(density_rows(self._scene, times), times)

    def control(self) -> Figure:
        return self._signed("control", marks.input_labels(self._scene), marks.limits_note(self._scene))

    def reaction_rate(self) -> Figure:
        return self._signed("reaction_rate", [marks.REACTION], "")

    def particles(self) -> Figure:
        """Over the target, or where that has fewer than two states, over the solver's last density."""
        scene = self._scene
        if len(scene.observed) > 1:
            rows = [density_row(view, [scene.target(view)] * 2, "target ") for view in scene.views(scene.observed)]
        else:
            rows = [density_row(view, [scene.density(view, scene.times[-1])] * 2, "final ") for view in scene.views()]
        paths = scene.fields["flown_paths"][:, : marks.PATHS]
        ends = scene.fields["flown_ends"]
        titles = [f"{paths.shape[1]} flown paths", f"ends of {len(ends):,} flown particles"]
        figure = self._grid(rows, titles, 4.0, has_foot=len(scene.observed) == 1)
        for row, left, right in zip(rows, figure.axes[::2], figure.axes[1::2], strict=False):
            pair = row.view.states
            broken = marks.broken_at_seams(paths[..., pair], scene.periods[pair])
            left.plot(*np.moveaxis(broken, -1, 0), linewidth=0.7, color=marks.PATH, alpha=0.7)
            left.plot(*paths[0][:, pair].T, "o", color="white", markeredgecolor="black", label="start")
            left.plot(*paths[-1][:, pair].T, "s", color=marks.PATH, markeredgecolor="black", label="end")
            right.plot(*ends[:, pair].T, ".", color="#18c8ff", markersize=2.5, markeredgewidth=0)
        figure.axes[0].legend(fontsize="small")
        if len(scene.observed) == 1:
            lines.histogram(figure.add_subplot(figure.axes[0].get_gridspec()[-1, :]), scene)  # type: ignore[index]
        return figure

    def animation(self, path: Path) -> None:
        scene = self._scene
        times = marks.moments(scene, marks.FRAMES)
        rows = density_rows(scene, times)
        if len(rows) == 1:
            rows += signed_rows(scene, "control", marks.input_labels(scene), times)[:3]
        figure = Figure(figsize=(4.6 * len(rows), 1.0 + 3.0 * rows[0].view.box_aspect), dpi=90, layout="compressed")
        figure.get_layout_engine().set(wspace=0.08)  # type: ignore[union-attr, call-arg]
        film = marks.Film(figure)
        images = []
        for row, axes in zip(rows, figure.subplots(1, len(rows)), strict=True):
            images.append(row.draw(axes, self._painter, 0, hatched=False))
            axes.set(xlabel=row.view.names[0], ylabel=row.view.names[1])
            row.colour_bar(figure, axes)
        for k, t in enumerate(times):
            for row, image in zip(rows, images, strict=True):
                image.set_data(row.picture(self._painter, k))
            film.take(marks.time_label(t, times))
        film.save(path)

    def _signed(self, name: str, labels: list[str], note: str) -> Figure:
        times = marks.moments(self._scene, marks.SNAPSHOTS, marks.LAST_GRADIENT)
        figure = self._snapshots(signed_rows(self._scene, name, labels, times), times)
        figure.supxlabel(marks.FADED + note, fontsize="small", color="0.35")
        return figure

    def _snapshots(self, rows: list[Row], times: Floats) -> Figure:
        return self._grid(rows, [marks.time_label(t, times) for t in times])

    def _grid(self, rows: list[Row], titles: list[str], width: float = 2.3, has_foot: bool = False) -> Figure:
        heights = [width * row.view.box_aspect for row in rows]
        if has_foot:
            heights.append(min(heights))  # as high as the lowest row
        size = (width * len(titles) + 1.6, sum(heights) + 0.45 * len(heights) + 0.6)
        figure = Figure(figsize=size, layout="compressed")
        panels = figure.subplots(len(heights), len(titles), squeeze=False, sharey="row", height_ratios=heights)
        for axes in panels[len(rows) :].flat:
            axes.remove()
        for row, line in zip(rows, panels, strict=False):
            for k, axes in enumerate(line):
                row.draw(axes, self._painter, k)
                axes.set_xlabel(row.view.names[0])
            line[0].set_ylabel(row.view.names[1])
            row.colour_bar(figure, list(line))
        for axes, title in zip(panels[0], titles, strict=True):
            axes.set_title(title)
        return figure
