"""The feedback law and its file. It needs neither MPI nor DOLFINx."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.export.exporter import Export, export
from fem_memhorn.geometry import at_each_time
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.storage.policy_file import FILE_NAME, PolicyFile


class Policy:
    """`policy(t, x)` gives u of shape (N, m) for x of shape (N, n), or (m,) for one point (n,).

    t is one time, or one for each point. A point beyond a wall, or a time outside the horizon, gets the
    nearest value. Where there are no walls, the policy goes on beyond the solved region as a linear
    feedback toward it. Threads and forked processes may share one policy.
    """

    def __init__(self, source: Path | bytes | PolicyFile, result: Path | None = None) -> None:
        """Pickles call this with the file's content; those of earlier releases, with its path."""
        self._result = result
        file = source if isinstance(source, PolicyFile) else PolicyFile(source)
        self._file = file
        if isinstance(source, bytes):
            file.hold()
        self._law = file.scheme.law(file)
        self.states: list[str] = file.header["states"]
        self.horizon = (float(file["times"][0]), float(file["times"][-1]))
        self(self.horizon[0], np.zeros(len(self.states)))  # compiles now, and not in the control loop

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Floats:
        return at_each_time(self._law, t, x, len(self.states))

    def export(
        self, folder: str | os.PathLike[str], name: str = "policy", double: bool = False, max_bytes: int | None = None
    ) -> Export:
        """Write NAME.c and NAME.h, with `NAME_control(t, x, u)` in plain C99. Gives their paths, size and error."""
        return export(self._file, self._law, self._result, Path(folder), name, double, max_bytes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self._file.content(),)


def load_policy(folder: str | os.PathLike[str]) -> Policy:
    """The policy in a result folder, or in a `policy.npz` copied from one.

    It is checked, held in memory and compiled, so that no later call reads a file or waits for a compiler.
    """
    path = Path(folder)
    if path.is_file():
        return Policy(PolicyFile(path).hold())
    return Policy(PolicyFile(path / FILE_NAME).hold(), result=path.absolute())
