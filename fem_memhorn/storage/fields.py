"""Reading `solution.h5`."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import StorageError
from fem_memhorn.geometry.grid import Series, checked_points
from fem_memhorn.geometry.layer import Layer
from fem_memhorn.geometry.masses import draw
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.geometry.moving import MovingSeries
from fem_memhorn.geometry.wrapping import on_space
from fem_memhorn.model.densities import Density
from fem_memhorn.shared_file import SharedFile
from fem_memhorn.stack import require
from fem_memhorn.storage.frame_arrays import read_frame
from fem_memhorn.storage.xdmf import DATA


class _Arrays:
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

    def content(self) -> bytes:
        """The file that was opened, even if another has since taken its name."""
        self._file.cursor().readinto(data := bytearray(self._file.size))
        return bytes(data)

    def _read(self, take: Callable[[Any], Any]) -> Any:
        h5py = require("h5py", "h5py", "reading a solution's fields")
        try:
            # Given a file object, HDF5 takes no lock and does not mind how the user has the file open.
            with h5py.File(self._file.cursor(), "r") as data:
                return take(data)
        except (OSError, KeyError) as error:
            raise StorageError(f"{self._path}: is damaged ({error})") from None


class Fields(_Arrays):
    """The nodal arrays on a fixed mesh."""

    def __init__(self, folder: Path, dim: int) -> None:
        super().__init__(folder)
        self.walls = self.mesh = Mesh(self["points"][:, :dim], self["cells"])
        self.series = functools.cache(lambda name: Series(self.mesh, self.times, lambda k: self[f"{name}/{k}"]))

    def density(self, t: float, x: ArrayLike) -> Floats:
        return self.series("rho")(t, x, extend=False)[..., 0]

    def value(self, t: float, x: ArrayLike, lam: float) -> Floats:
        return lam * self.series("log_phi")(t, x)[..., 0]

    def starts(self, density: Density, count: int, rng: np.random.Generator) -> Floats:
        return draw(density, self.mesh, self["initial"], count, rng)


class FrameFields(_Arrays):
    """The nodal arrays on a moving frame."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.frame, self.walls = frame, space = read_frame(self)
        self.series = functools.cache(lambda name: MovingSeries(frame, space, lambda k: self[f"{name}/{k}"]))

    def layer(self, k: int) -> Layer:
        return self.frame.layer(self.frame.rows[k])

    def density(self, t: float, x: ArrayLike) -> Floats:
        return self.series("rho")(t, x)[..., 0]

    def value(self, t: float, x: ArrayLike, lam: float) -> Floats:
        """Beyond the frame it goes on as the quadratic reference does."""
        series, points = self.series("log_phi"), checked_points(t, x, len(self.frame.counts))
        log_phi, beyond, layer = series.nearest(t, points)
        first, weights = series.weights(t)
        reference = self.frame.reference(weights @ self.frame.rows[first : first + len(weights)])
        z = layer.unshear @ (self.walls.fold(points) - layer.centre).T
        values = lam * log_phi[:, 0] + reference(z) - reference(z - layer.unshear @ beyond.T)
        return values if np.ndim(x) == 2 else values[0]

    def starts(self, density: Density, count: int, rng: np.random.Generator) -> Floats:
        return self.walls.fold(self.layer(0).draw(on_space(density, self.walls), self["initial"], count, rng))
