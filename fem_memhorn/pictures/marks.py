"""Colour scales, labels and overlays that the figures share."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from PIL import Image

from fem_memhorn.pictures.scene import Scene
from fem_memhorn.pictures.views import View
from fem_memhorn.runtime.arrays import Floats

SNAPSHOTS = 6  # side by side
FRAMES = 41  # of an animation
LAST_GRADIENT = 0.98  # of the horizon. At t1 itself ∇S is rough, and would swamp the shared scale.
DENSITY = "magma"
SIGNED = "RdBu_r"
RHO = r"$\rho$"
REACTION = r"$q_\varphi + q/\lambda$"
PATH = "#7fe0ff"
PATHS = 8  # flown ones over a density; more would hide it
FADED = "Faded where there is almost no mass"


def moments(scene: Scene, count: int, last: float = 1.0) -> Floats:
    """Evenly spaced times, of which none is past that share of the horizon."""
    return np.interp(np.linspace(0, 1, count).clip(max=last), [0, 1], scene.times[[0, -1]])


def time_label(t: float, times: Floats) -> str:
    digits = 3 + max(0, round(math.log10(abs(times).max() / np.ptp(times))))
    return f"t = {t:.{digits}g}"


def density_label(view: View, whose: str = "") -> str:
    return f"marginal of {whose}{RHO}" if view.is_marginal else f"{whose}{RHO}"


def input_labels(scene: Scene) -> list[str]:
    return ["$u$"] if len(scene.limits) == 1 else [f"$u_{{{k + 1}}}$" for k in range(len(scene.limits))]


def limits_note(scene: Scene) -> str:
    """What the hatching means, and how much of the flight each input spent at its limits."""
    if not np.isfinite(scene.limits).any():
        return ""
    note = ". Hatched where the input is at a limit"
    if len(scene.names) > 2:
        note += " for most of the mass"
    flown = scene.summary["flown"] or {}
    at_limits = flown.get("share_at_limits") or []
    parts = []
    for label, limits, shares in zip(input_labels(scene), scene.limits, at_limits, strict=False):
        ends = [f"{share:.0%} at {limit:g}" for limit, share in zip(limits, shares, strict=True) if np.isfinite(limit)]
        if ends:
            parts.append(f"{label} {', '.join(ends)}")
    return f"{note}\nShare of the flight at the limits: {'; '.join(parts)}" if parts else note


def signed_scale(values: Floats, masses: Floats) -> Normalize:
    """The scale suits where the mass is; far from it these fields can be huge."""
    typical, top = np.quantile(abs(values).ravel(), [0.5, 0.99], weights=masses.ravel(), method="inverted_cdf")
    top = top or 1.0
    if top > 30 * typical > 0:  # a linear scale would hide the sign at most times
        return SymLogNorm(10.0 ** math.floor(math.log10(max(typical / 10, top / 1e4))), vmin=-top, vmax=top)
    return Normalize(-top, top)


def presence(rho: Floats) -> Floats:
    """From 0 to 1: how much mass there is, for fading the rest."""
    return np.interp(np.log10(np.maximum(rho / (rho.max() or 1), 1e-9)), [-3.5, -2.5], [0, 1])


def faded(image: Any, shown: Floats) -> Any:
    return (255 - (0.25 + 0.75 * shown) * (255 - image)).astype(np.uint8)


def hatch(axes: Any, flags: Floats, extent: tuple[float, ...]) -> None:
    """Where an image of flags, with its first row on top, is mostly set."""
    if flags.max() > 0.5:
        place = {"extent": extent, "origin": "upper"}
        region = axes.contourf(flags, [0.5, 2], colors="none", hatches=["///"], **place)
        region.set(edgecolor="0.6", linewidth=0)  # grey shows on white too, which is the colour of a limit at 0


def broken_at_seams(paths: Floats, periods: Floats) -> Floats:
    """Paths of shape (times, particles, states), with a gap wherever one wraps round."""
    jumps = ((abs(np.diff(paths, axis=0)) > periods / 2) & (periods > 0)).any(2)
    broken = paths.copy()
    broken[1:][jumps] = np.nan
    return broken


class Film:
    """An animation, taken one drawing of a figure at a time."""

    def __init__(self, figure: Figure) -> None:
        self._figure = figure
        self._canvas = FigureCanvasAgg(figure)
        self._frames: list[Image.Image] = []

    def take(self, title: str) -> None:
        self._figure.suptitle(title)
        self._canvas.draw()
        self._figure.set_layout_engine("none")  # the layout must not shift between frames
        self._frames.append(Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB"))

    def save(self, path: Path) -> None:
        first, *rest = self._frames
        first.save(path, save_all=True, append_images=rest, duration=[100] * len(rest) + [1200], loop=0)
