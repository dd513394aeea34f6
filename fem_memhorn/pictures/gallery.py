"""Drawing a result's pictures into a folder."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fem_memhorn.errors import InputError
from fem_memhorn.model import suggest
from fem_memhorn.runtime.stack import require
from fem_memhorn.runtime.stages import guarding
from fem_memhorn.solution import Solution
from fem_memhorn.storage.archive import writing
from fem_memhorn.storage.versions import registration_of

NAMES = (
    "end_densities",
    "hilbert",
    "density",
    "control",
    "reaction_rate",
    "particles",
    "tradeoff",
    "animation",
    "waypoints",
)
OF_THE_RECURSION = ("hilbert", "tradeoff")  # which a problem with no target does not need


@guarding("drawing the pictures")
def plot(
    result: Solution | str | os.PathLike[str], output: str | os.PathLike[str] | None = None, only: Sequence[str] = NAMES
) -> list[Path]:
    """Draw a Solution or a result folder, with no display, and return the files.

    They go to `output`, by default `figures/` in the result folder. Under MPI, call it on one rank.
    """
    solution = result if isinstance(result, Solution) else Solution(result)
    names = [only] if isinstance(only, str) else list(only)
    for name in set(names) - set(NAMES):
        raise InputError(f"only: unknown picture '{name}'; {suggest(name, NAMES)}")
    require("matplotlib", "matplotlib", "drawing")
    # Only pictures pay for loading these.
    from fem_memhorn.pictures import curves
    from fem_memhorn.pictures.fields import FieldFigures
    from fem_memhorn.pictures.lines import LineFigures
    from fem_memhorn.pictures.painter import Painter
    from fem_memhorn.pictures.waypoints import waypoints

    summary = solution.summary
    files = []
    folder = solution.folder / "figures" if output is None else Path(output)
    with writing(folder), contextlib.closing(Painter()) as painter:
        folder.mkdir(parents=True, exist_ok=True)
        scene = registration_of(summary).scene(solution)
        fields = LineFigures(scene) if len(scene.names) == 1 else FieldFigures(scene, painter)
        for name in names:
            if not _applies(name, summary, has_target=bool(scene.observed)):
                continue
            file = folder / (f"{name}.gif" if name == "animation" else f"{name}.png")
            if name == "animation":
                fields.animation(file)
            elif name == "waypoints":
                waypoints(scene).savefig(file, dpi=130)
            else:
                figure = getattr(curves, name)(summary) if name in OF_THE_RECURSION else getattr(fields, name)()
                figure.savefig(file, dpi=130, bbox_inches="tight")
            files.append(file)
    return files


def _applies(name: str, summary: dict[str, Any], has_target: bool) -> bool:
    if name in OF_THE_RECURSION:
        return has_target
    if name == "particles":
        return bool(summary["flown"])
    if name == "waypoints":
        return bool(summary["flown"] and summary.get("waypoints"))
    return True
