"""The feedback law and its file. It needs neither MPI nor DOLFINx."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import StorageError
from fem_memhorn.geometry.grid import Series
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.storage.archive import Archive, write_archive

FILE_NAME = "policy.npz"
FORMAT_VERSION = 1


class Policy:
    """`policy(t, x)` gives u of shape (N, m) for x of shape (N, n), or (m,) for one point (n,).

    A point outside the domain, or a time outside the horizon, gets the nearest value.
    Threads and forked processes may share one policy.
    """

    def __init__(self, path: Path) -> None:
        self._path, archive = path.absolute(), Archive(path, "policy", FORMAT_VERSION)
        self._file = archive.file
        mesh, times = Mesh(archive["points"], archive["cells"]), archive["times"]
        self._series = Series(mesh, times, lambda k: archive[f"control/{k}"])
        self.states: list[str] = archive.header["states"]
        self.horizon = (float(times[0]), float(times[-1]))

    def __call__(self, t: float, x: ArrayLike) -> Floats:
        return self._series(t, x)

    def __reduce__(self) -> tuple[Any, ...]:
        """Worker processes receive the path, and must find the same policy there."""
        if not self._file.is_in_place():
            raise StorageError(f"{self._path}: has been replaced or removed, so its policy cannot be pickled")
        return Policy, (self._path,)


def load_policy(folder: str | os.PathLike[str]) -> Policy:
    """The policy in a result folder, or in a `policy.npz` copied from one."""
    path = Path(folder)
    return Policy(path if path.is_file() else path / FILE_NAME)


def write_policy(path: Path, states: list[str], mesh: Mesh, times: Floats, controls: Iterable[Floats]) -> None:
    def arrays() -> Iterator[tuple[str, Any]]:
        yield from {"points": mesh.points, "cells": mesh.cells, "times": times}.items()
        for k, control in enumerate(controls):
            yield f"control/{k}", control

    write_archive(path, {"format": "fem-memhorn policy", "format_version": FORMAT_VERSION, "states": states}, arrays())
