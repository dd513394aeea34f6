"""`solve`, the one door to the solver. DOLFINx and MPI are imported only behind it."""

import os
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError
from fem_memhorn.model import Problem, Settings
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.files import temporary_folder
from fem_memhorn.runtime.stack import require_stack
from fem_memhorn.runtime.stages import callers_code, guarding
from fem_memhorn.solution import NotConverged, Solution, make_temporary


def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    start: Solution | str | Callable[[Floats], ArrayLike] | None = None,
    comm: Any = None,
    progress: bool | Callable[[dict[str, Any]], None] = True,
    check: bool = True,
) -> Solution:
    """Compute the optimal policy and confirm it with flown particles. Collective over `comm`.

    Results and checkpoints go to `output`; without it, the results last as long as the Solution.
    `start` is an earlier Solution, or a positive guess for φ1. Any status but `converged` raises
    NotConverged, which carries the best result; `check=False` returns that result instead.
    A function as `progress` is given each epoch's record on rank 0, in place of the progress lines.
    """
    world = require_stack()
    from fem_memhorn.driver.bottomless import blaming_a_bottomless_cost
    from fem_memhorn.driver.run import solve_into
    from fem_memhorn.runtime.parallel import all_or_none, on_root, together

    if comm is None:
        comm = world
    settings = settings or Settings()
    if not (isinstance(problem, Problem) and isinstance(settings, Settings)):
        raise InputError("solve takes a Problem and Settings; load_problem(path) returns both")
    if resume and (output is None or overwrite):
        raise InputError("resume needs an output folder, and cannot be used with overwrite")
    if not (output is None or isinstance(output, str | os.PathLike)):
        raise InputError(f"output: expected the path of a folder, got {type(output).__name__}")
    if callable(progress):
        progress = _as_the_caller_runs(progress)
    temporary = output is None
    folder = on_root(comm, lambda: temporary_folder() if output is None else Path(output).absolute())
    try:
        with blaming_a_bottomless_cost(problem), guarding("solving"), all_or_none(comm):
            solve_into(
                folder,
                comm,
                problem,
                settings,
                start,
                resume=resume,
                overwrite=overwrite,
                checkpoints=not temporary,
                progress=progress,
            )
        with guarding("reading the results"), together(comm):
            solution = Solution(folder, problem)
    except BaseException:
        if temporary and comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    if comm.rank == 0:
        if temporary:
            make_temporary(solution)
        for text in solution.summary["warnings"]:
            warnings.warn(text, stacklevel=2)
    if check and solution.status != "converged":
        raise NotConverged(solution)
    return solution


def _as_the_caller_runs(listener: Callable[[dict[str, Any]], None]) -> Callable[[dict[str, Any]], None]:
    """With the caller's own handling of floating-point errors, and with its exceptions left as they are."""
    handling = np.geterr()

    def listen(record: dict[str, Any]) -> None:
        with callers_code(), np.errstate(**handling):
            listener(record)

    return listen
