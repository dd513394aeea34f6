"""Figures of fields: the end densities, snapshots, flown particles and the animation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from PIL import Image

from fem_memhorn.arrays import Floats
from fem_memhorn.pictures.views import Painter, View, views_of
from fem_memhorn.storage.fields import Fields

SNAPSHOTS, FRAMES = 6, 41
LAST_GRADIENT = 0.98  # of the horizon. At t1 itself ∇S is rough, and would swamp the shared scale.
DENSITY, SIGNED = "magma", "RdBu_r"
RHO = r"$\rho$"


@dataclass
class Row:
    """One field in one view at several times, on one colour scale."""

    view: View
    label: str
    frames: list[Floats]
    colours: str
    scale: Any  # a Matplotlib norm
    presence: list[Floats] | None = None  # from 0 to 1: how much mass there is, for fading the rest

    def picture(self, painter: Painter, k: int) -> Any:
        image = painter.paint(self.view, np.asarray(self.scale(self.frames[k])), self.colours)
        if self.presence is None:
            return image
        shown = painter.paint(self.view, self.presence[k], "gray", outside="white") / 255
        return (255 - (0.25 + 0.75 * shown) * (255 - image)).astype(np.uint8)


class FieldFigures:
    def __init__(self, fields: Fields, states: list[str], inputs: int, painter: Painter) -> None:
        self._fields, self._inputs, self._painter = fields, inputs, painter
        self._views = views_of(fields.mesh, states)

    def end_densities(self) -> Figure:
        last = self._fields[f"rho/{len(self._fields.times) - 1}"][:, 0]
        ends = [self._fields["initial"], self._fields["target"], last]
        return self._grid([_density_row(view, ends) for view in self._views], ["start", "target", "reached"])

    def density(self) -> Figure:
        return self._snapshots(self._density_rows, 1)

    def control(self) -> Figure:
        return self._snapshots(self._control_rows, LAST_GRADIENT)

    def reaction_rate(self) -> Figure:
        label = r"$q_\varphi + q/\lambda$"
        return self._snapshots(lambda times: self._signed_rows("reaction_rate", [label], times), LAST_GRADIENT)

    def particles(self) -> Figure:
        rows = [_density_row(view, [self._fields["target"]] * 2) for view in self._views]
        for row in rows:
            row.label = f"target {row.label}"
        paths, ends = self._fields["flown_paths"][:, :8], self._fields["flown_ends"]
        figure = self._grid(rows, [f"{paths.shape[1]} flown paths", f"ends of {len(ends):,} flown particles"], 4.0)
        for view, left, right in zip(self._views, figure.axes[::2], figure.axes[1::2], strict=False):
            x, y = np.moveaxis(paths[..., view.pair], -1, 0)
            left.plot(x, y, linewidth=0.7, color="#7fe0ff", alpha=0.7)
            left.plot(x[0], y[0], "o", color="white", markeredgecolor="black", label="start")
            left.plot(x[-1], y[-1], "s", color="#7fe0ff", markeredgecolor="black", label="end")
            right.plot(*ends[:, view.pair].T, ".", color="#18c8ff", markersize=2.5, markeredgewidth=0)
        figure.axes[0].legend(fontsize="small")
        return figure

    def animation(self, path: Path) -> None:
        times = self._times(FRAMES)
        rows = self._density_rows(times) + ([] if len(self._views) > 1 else self._control_rows(times)[:3])
        figure = Figure(figsize=(4.6 * len(rows), 1.0 + 3.0 * rows[0].view.box_aspect), dpi=90, layout="compressed")
        figure.get_layout_engine().set(wspace=0.08)  # type: ignore[union-attr, call-arg]
        canvas, images, frames = FigureCanvasAgg(figure), [], []
        for row, axes in zip(rows, figure.subplots(1, len(rows)), strict=True):
            images.append(self._panel(axes, row, 0))
            axes.set(xlabel=row.view.names[0], ylabel=row.view.names[1])
            _colour_bar(figure, axes, row)
        for k, t in enumerate(times):
            for row, image in zip(rows, images, strict=True):
                image.set_data(row.picture(self._painter, k))
            figure.suptitle(_time_label(t, times))
            canvas.draw()
            figure.set_layout_engine("none")  # the layout must not shift between frames
            frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        frames[0].save(path, save_all=True, append_images=frames[1:], duration=[100] * (FRAMES - 1) + [1200], loop=0)

    def _times(self, count: int) -> Floats:
        return np.linspace(self._fields.times[0], self._fields.times[-1], count)

    def _at(self, name: str, t: float) -> Floats:
        times = self._fields.times
        place = float(np.interp(t, times, np.arange(len(times))))
        early, late = (self._fields[f"{name}/{k}"] for k in (math.floor(place), math.ceil(place)))
        return np.asarray(early + place % 1 * (late - early))

    def _density_rows(self, times: Floats) -> list[Row]:
        densities = [self._at("rho", t)[:, 0] for t in times]
        return [_density_row(view, densities) for view in self._views]

    def _control_rows(self, times: Floats) -> list[Row]:
        labels = ["$u$"] if self._inputs == 1 else [f"$u_{{{k + 1}}}$" for k in range(self._inputs)]
        return self._signed_rows("control", labels, times)

    def _signed_rows(self, name: str, labels: list[str], times: Floats) -> list[Row]:
        frames = [(self._at(name, t), self._at("rho", t)[:, 0]) for t in times]
        rows = []
        for k, label in enumerate(labels):
            # The scale suits where the mass is; far from it these fields can be huge.
            sizes = np.concatenate([abs(values[:, k]) for values, _ in frames])
            masses = np.concatenate([np.maximum(rho, 0) * self._fields["volumes"] for _, rho in frames])
            typical, top = np.quantile(sizes, [0.5, 0.99], weights=masses, method="inverted_cdf")
            top = top or 1.0
            scale = Normalize(-top, top)
            if top > 30 * typical > 0:  # a linear scale would hide the sign at most times
                scale = SymLogNorm(10.0 ** math.floor(math.log10(max(typical / 10, top / 1e4))), vmin=-top, vmax=top)
            for view in self._views:
                shown = [view.field(values[:, k], rho) for values, rho in frames]
                presence = [_presence(view.density(rho)) for _, rho in frames]
                rows.append(
                    Row(view, "conditional mean of " * view.is_marginal + label, shown, SIGNED, scale, presence)
                )
        return rows

    def _snapshots(self, rows: Callable[[Floats], list[Row]], last: float) -> Figure:
        times = self._times(SNAPSHOTS)
        times[-1] = times[0] + last * np.ptp(times)
        return self._grid(rows(times), [_time_label(t, times) for t in times])

    def _grid(self, rows: list[Row], titles: list[str], width: float = 2.3) -> Figure:
        heights = [width * row.view.box_aspect for row in rows]
        figure = Figure(figsize=(width * len(titles) + 1.6, sum(heights) + 0.45 * len(rows) + 0.5), layout="compressed")
        panels = figure.subplots(len(rows), len(titles), squeeze=False, sharey="row", height_ratios=heights)
        for row, line in zip(rows, panels, strict=True):
            for k, axes in enumerate(line):
                self._panel(axes, row, k)
                axes.set_xlabel(row.view.names[0])
            line[0].set_ylabel(row.view.names[1])
            _colour_bar(figure, list(line), row)
        for axes, title in zip(panels[0], titles, strict=True):
            axes.set_title(title)
        if rows[0].presence is not None:
            figure.supxlabel("Faded where there is almost no mass", fontsize="small", color="0.35")
        return figure

    def _panel(self, axes: Any, row: Row, k: int) -> Any:
        picture = row.picture(self._painter, k)
        image = axes.imshow(picture, extent=tuple(row.view.bounds.T.ravel()), aspect="auto")
        axes.set_box_aspect(row.view.box_aspect)
        axes.set_autoscale_on(False)
        axes.locator_params(nbins=4)
        return image


def _density_row(view: View, densities: list[Floats]) -> Row:
    frames = [np.maximum(view.density(values), 0) for values in densities]
    return Row(view, "marginal of " * view.is_marginal + RHO, frames, DENSITY, Normalize(0, max(map(np.max, frames))))


def _presence(rho: Floats) -> Floats:
    return np.interp(np.log10(np.maximum(rho / rho.max(), 1e-9)), [-3.5, -2.5], [0, 1])


def _colour_bar(figure: Figure, axes: Any, row: Row) -> None:
    below, above = min(map(np.min, row.frames)) < row.scale.vmin, max(map(np.max, row.frames)) > row.scale.vmax
    extend = ["neither", "min", "max", "both"][below + 2 * above]
    scale = ScalarMappable(row.scale, row.colours)
    figure.colorbar(scale, ax=axes, label=row.label, extend=extend, pad=0.015, aspect=16)


def _time_label(t: float, times: Floats) -> str:
    digits = 3 + max(0, round(math.log10(abs(times).max() / np.ptp(times))))
    return f"t = {t:.{digits}g}"
