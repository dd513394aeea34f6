"""Drawing a result's pictures into a folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from fem_memhorn.errors import InputError
from fem_memhorn.model.checks import suggest
from fem_memhorn.solution import Solution
from fem_memhorn.stack import require
from fem_memhorn.storage.archive import writing
from fem_memhorn.storage.fields import Fields

NAMES = ("end_densities", "hilbert", "density", "control", "reaction_rate", "particles", "tradeoff", "animation")


def plot(
    result: Solution | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    only: Sequence[str] = NAMES,
) -> list[Path]:
    """Draw a Solution or a result folder, with no display, and return the files.

    They go to `output`, by default `figures/` in the result folder. Under MPI, call it on one rank.
    """
    solution = result if isinstance(result, Solution) else Solution(result)
    names = [only] if isinstance(only, str) else list(only)
    for name in set(names) - set(NAMES):
        raise InputError(f"only: unknown picture '{name}'; {suggest(name, NAMES)}")
    # VTK takes a second and a hundred megabytes to load, so only pictures pay for it.
    require("pyvista", "pyvista", "drawing")
    require("matplotlib", "matplotlib", "drawing")
    from fem_memhorn.pictures import curves
    from fem_memhorn.pictures.fields import FieldFigures
    from fem_memhorn.pictures.views import painter

    summary, files = solution.summary, []
    folder = solution.folder / "figures" if output is None else Path(output)
    with writing(folder), painter() as brush:
        folder.mkdir(parents=True, exist_ok=True)
        fields = FieldFigures(
            Fields(solution.folder, len(summary["states"])), summary["states"], summary["inputs"], brush
        )
        for name in names:
            if name == "animation":
                files.append(folder / "animation.gif")
                fields.animation(files[-1])
            elif name != "particles" or summary["flown"]:
                figure = getattr(fields, name)() if hasattr(fields, name) else getattr(curves, name)(summary)
                files.append(folder / f"{name}.png")
                figure.savefig(files[-1], dpi=130, bbox_inches="tight")
    return files
