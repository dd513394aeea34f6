"""A figure of each state against time, with what each waypoint asks beside what the particles do."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fem_memhorn.geometry import middles
from fem_memhorn.pictures import marks
from fem_memhorn.pictures.scene import Scene
from fem_memhorn.runtime.arrays import Floats

WIDTH = 0.35  # of the time to the nearest other condition, for a density's peak
MOST_WIDTH = 0.07  # of the horizon
WANTED = "C3"
FLOWN = "C0"


def waypoints(scene: Scene) -> Figure:
    fields = scene.fields
    names = scene.names
    stops = scene.summary["waypoints"]
    times = fields["flown_times"]
    paths = fields["flown_paths"]
    gaps = np.diff([times[0], *(stop["time"] for stop in stops), times[-1]])
    width = min(WIDTH * gaps.min(), MOST_WIDTH * np.ptp(times))
    figure = Figure(figsize=(8, 0.8 + 2.2 * len(names)), layout="constrained")
    for state, axes in enumerate(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]):
        broken = marks.broken_at_seams(paths[..., [state]], scene.periods[[state]])
        axes.plot(times, broken[..., 0], color="0.6", linewidth=0.5)
        axes.set(ylabel=names[state], xlim=times[[0, -1]])
        for k, stop in enumerate(stops):
            axes.axvline(stop["time"], color="0.2", linestyle=":", linewidth=1)
            sides = [(fields[f"waypoints/{k}/flown"][:, state], width, FLOWN)]
            if names[state] in stop["states"]:
                sides.append((fields[f"waypoints/{k}/wanted"][:, stop["states"].index(names[state])], -width, WANTED))
            _outlines(axes, stop["time"], sides, scene.periods[state])
    figure.axes[-1].set_xlabel("t")
    keys = [Patch(color=WANTED, alpha=0.6), Patch(color=FLOWN, alpha=0.6), Line2D([], [], color="0.6")]
    figure.legend(keys, ["asked for", "flown", "some paths"], loc="outside upper center", ncols=3, frameon=False)
    return figure


def _outlines(axes: Axes, t: float, sides: list[tuple[Floats, float, str]], period: float) -> None:
    """The densities of some points, on one scale, to either side of that time."""
    low = sides[0][0].min()
    columns = [low + (x - low) % period if period else x for x, _, _ in sides]
    edges = np.histogram_bin_edges(np.concatenate(columns), "rice")  # a rule that no outlier can make too fine
    heights = [np.histogram(x, edges, density=True)[0] for x in columns]
    for height, (_, width, colour) in zip(heights, sides, strict=True):
        axes.fill_betweenx(middles(edges), t, t + width * height / np.max(heights), color=colour, alpha=0.6, zorder=3)
