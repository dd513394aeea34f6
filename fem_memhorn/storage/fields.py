"""Reading `solution.h5`."""

import abc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import StorageError
from fem_memhorn.flight.particles import Walls
from fem_memhorn.model import Density
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.files import SharedFile
from fem_memhorn.runtime.stack import require
from fem_memhorn.storage.xdmf import DATA


class Fields(abc.ABC):
    """The nodal arrays of a result."""

    walls: Walls

    def __init__(self, folder: Path) -> None:
        self._path = folder / DATA
        try:
            self._file = SharedFile(self._path)
        except OSError as error:
            raise StorageError(f"{self._path}: cannot be read: {error.strerror}") from None
        self.times: Floats = self["times"]

    def __getitem__(self, name: str) -> Any:
        return self._read(lambda data: data[name][()])

    def __contains__(self, name: str) -> bool:
        return bool(self._read(lambda data: name in data))

    @abc.abstractmethod
    def density(self, t: float, x: ArrayLike) -> Floats: ...

    @abc.abstractmethod
    def value(self, t: float, x: ArrayLike, lam: float) -> Floats: ...

    @abc.abstractmethod
    def starts(self, density: Density, count: int, rng: np.random.Generator) -> Floats: ...

    @abc.abstractmethod
    def volumes(self, k: int) -> Floats:
        """Of the nodes at times[k]."""

    def masses(self, k: int) -> Floats:
        density: Floats = self[f"rho/{k}"][:, 0]
        return density.clip(0) * self.volumes(k)

    def content(self) -> bytes:
        """The file that was opened, even if another has since taken its name."""
        data = bytearray(self._file.size)
        self._file.cursor().readinto(data)
        return bytes(data)

    def _read(self, take: Callable[[Any], Any]) -> Any:
        h5py = require("h5py", "h5py", "reading a solution's fields")
        try:
            # Given a file object, HDF5 takes no lock and does not mind how the user has the file open.
            with h5py.File(self._file.cursor(), "r") as data:
                return take(data)
        except (OSError, KeyError) as error:
            raise StorageError(f"{self._path}: is damaged ({error})") from None
