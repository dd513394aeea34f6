"""Figures of one state: curves, and pictures over time and that state."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fem_memhorn.flight.particles import flight_times
from fem_memhorn.pictures import marks
from fem_memhorn.pictures.scene import Scene
from fem_memhorn.runtime.arrays import Floats

COLUMNS = 201  # of a picture over time
TARGET: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.2, "label": "target"}


class LineFigures:
    """Of the problem's only state, or of its target's."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        (self._view,) = scene.views(scene.observed)
        self._x = self._view.points[:, 0]
        self._name = self._view.names[0]
        self._extent = (scene.times[0], scene.times[-1], self._x[0], self._x[-1])

    def end_densities(self) -> Figure:
        figure = Figure(figsize=(6.5, 3.6), layout="constrained")
        axes = figure.subplots()
        for rho, label in zip(self._densities(self._scene.times[[0, -1]]), ["start", "reached"], strict=True):
            axes.plot(self._x, rho, linewidth=2, label=label)
        _finish_densities(axes, self._scene)
        return figure

    def density(self) -> Figure:
        figure, panels = _two_columns(1)
        left, right = panels[0]
        times = marks.moments(self._scene, marks.SNAPSHOTS)
        self._curves(left, times, self._densities(times))
        _finish_densities(left, self._scene)
        self._density_over_time(figure, right)
        return figure

    def control(self) -> Figure:
        return self._signed("control", marks.input_labels(self._scene), marks.limits_note(self._scene))

    def reaction_rate(self) -> Figure:
        return self._signed("reaction_rate", [marks.REACTION], "")

    def particles(self) -> Figure:
        scene = self._scene
        figure, panels = _two_columns(1)
        left, right = panels[0]
        paths = marks.broken_at_seams(scene.fields["flown_paths"][:, : marks.PATHS], scene.periods)[..., 0]
        self._density_over_time(figure, left)
        left.plot(flight_times(scene.times, len(paths) - 1), paths, linewidth=0.7, color=marks.PATH)
        left.set_title(f"{paths.shape[1]} flown paths")
        histogram(right, scene)
        return figure

    def animation(self, path: Path) -> None:
        times = marks.moments(self._scene, marks.FRAMES)
        densities = self._densities(times)
        figure = Figure(figsize=(6.5, 3.8), dpi=90, layout="constrained")
        axes = figure.subplots()
        film = marks.Film(figure)
        (curve,) = axes.plot(self._x, densities.max(0), linewidth=2, label=marks.RHO)  # which sets the scale
        _finish_densities(axes, self._scene)
        for t, rho in zip(times, densities, strict=True):
            curve.set_ydata(rho)
            film.take(marks.time_label(t, times))
        film.save(path)

    def _densities(self, times: Floats) -> Floats:
        return np.array([self._scene.density(self._view, t) for t in times])

    def _curves(self, axes: Any, times: Floats, curves: Floats) -> None:
        for t, curve, colour in zip(times, curves, colormaps["viridis"](np.linspace(0, 0.9, len(times))), strict=True):
            axes.plot(self._x, curve, color=colour, label=marks.time_label(t, times))

    def _over_time(self, figure: Figure, axes: Any, image: Any, colours: ScalarMappable, label: str) -> None:
        axes.imshow(image, extent=self._extent, aspect="auto")
        axes.set(xlabel="t", ylabel=self._name, autoscale_on=False)
        figure.colorbar(colours, ax=axes, label=label, pad=0.015)

    def _density_over_time(self, figure: Figure, axes: Any) -> None:
        rho = self._densities(marks.moments(self._scene, COLUMNS))
        colours = ScalarMappable(Normalize(0, rho.max()), marks.DENSITY)
        self._over_time(figure, axes, colours.to_rgba(rho.T[::-1], bytes=True), colours, marks.RHO)

    def _signed(self, name: str, labels: list[str], note: str) -> Figure:
        scene = self._scene
        figure, panels = _two_columns(len(labels))
        times = marks.moments(scene, COLUMNS, marks.LAST_GRADIENT)
        fields = np.array([scene.field(self._view, name, t) for t in times])
        rho = self._densities(times)
        shown = np.array([marks.presence(row) for row in rho])
        some = slice(None, None, COLUMNS // (marks.SNAPSHOTS - 1))
        for k, (label, (left, right)) in enumerate(zip(labels, panels, strict=True)):
            self._curves(left, times[some], np.where(shown > 0.5, fields[..., k], np.nan)[some])
            left.set(xlabel=self._name, ylabel=label, xlim=self._extent[2:])
            left.legend(fontsize="small")
            colours = ScalarMappable(marks.signed_scale(fields[..., k], rho), marks.SIGNED)
            image = colours.to_rgba(fields[..., k].T[::-1], bytes=True)[..., :3]
            self._over_time(figure, right, marks.faded(image, shown.T[::-1, :, None]), colours, label)
            if name == "control":
                marks.hatch(right, fields[..., len(labels) + k].T[::-1], self._extent)
        figure.supxlabel(marks.FADED + note, fontsize="small", color="0.35")
        return figure


def histogram(axes: Any, scene: Scene) -> None:
    """The flown particles' ends on one state, beside the solver's density and the target."""
    (view,) = scene.views(scene.observed)
    ends = scene.fields["flown_ends"]
    axes.hist(ends[:, view.states[0]], 40, density=True, color="0.8", label=f"ends of {len(ends):,} flown particles")
    axes.plot(view.points[:, 0], scene.density(view, scene.times[-1]), color="C1", linewidth=2, label="reached")
    _finish_densities(axes, scene)


def _finish_densities(axes: Any, scene: Scene) -> None:
    (view,) = scene.views(scene.observed)
    if scene.observed:
        axes.plot(view.points[:, 0], scene.target(view), **TARGET)
    axes.set(xlabel=view.names[0], ylabel=marks.density_label(view), xlim=view.bounds[:, 0])
    axes.set_ylim(bottom=0)
    axes.legend(fontsize="small")


def _two_columns(rows: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, 0.4 + 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, 2, squeeze=False)
