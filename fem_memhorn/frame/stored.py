"""A frame's policy and fields in their files. It needs neither MPI nor PETSc."""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.series import FrameSeries
from fem_memhorn.geometry import Lattice, Space, break_steps, checked_points, on_space
from fem_memhorn.model import Density
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.storage.fields import Fields
from fem_memhorn.storage.policy_file import PolicyFile, Shapes, write_policy
from fem_memhorn.storage.versions import header_of


class FrameLaw:
    """The stored control is not yet limited, so that it stays smooth where it is interpolated."""

    def __init__(self, file: PolicyFile) -> None:
        self._series = FrameSeries(*read_frame(file), lambda k: file[f"control/{k}"])
        self._gains = file["gains"]
        self._limits = file["limits"]
        self._series.at(float(self._series.frame.times[0]))  # compiles what only a call with many points needs

    def __call__(self, t: float, x: ArrayLike) -> Floats:
        times = self._series.frame.times
        points = checked_points(t, x, self._gains.shape[2])
        control, beyond, _ = self._series.nearest(t, points)
        gain = self._gains[min(int(times.searchsorted(t)), len(times) - 1)]
        control = np.clip(control + beyond @ gain.T, *self._limits.T)
        return control if np.ndim(x) == 2 else control[0]


def write_frame_policy(
    path: Path, states: list[str], frame: Frame, space: Space, controls: Iterable[Floats], gains: Floats, limits: Floats
) -> None:
    """`gains` is the feedback beyond the frame, at each of its times."""
    version = 3 if len(break_steps(frame.times)) else 2  # a reader of version 2 would interpolate across a break
    header = header_of("policy", "frame", version) | {"states": states}
    write_policy(path, header, frame_arrays(frame, space) | {"gains": gains, "limits": limits}, controls)


def frame_shapes(arrays: dict[str, Any], n: int) -> tuple[int, Shapes]:
    times = len(arrays["times"])
    inputs = arrays["control/0"].shape[-1]
    shapes: Shapes = {
        "gains": (times, inputs, n),
        "frame": (times, arrays["frame"].shape[-1]),
        "limits": (inputs, 2),
        "box": (n, 2),
        "periodic": (n,),
    }
    return int(arrays["counts"].prod()), shapes


class FrameFields(Fields):
    walls: Space

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.frame, self.walls = read_frame(self)
        self.series = functools.cache(self._series)

    def _series(self, name: str) -> FrameSeries:
        return FrameSeries(self.frame, self.walls, lambda k: self[f"{name}/{k}"])

    def lattice(self, k: int) -> Lattice:
        return self.frame.lattice(self.frame.rows[k])

    def density(self, t: float, x: ArrayLike) -> Floats:
        return self.series("rho")(t, x)[..., 0]

    def value(self, t: float, x: ArrayLike, lam: float) -> Floats:
        """Beyond the frame it goes on as the quadratic reference does."""
        series = self.series("log_phi")
        points = checked_points(t, x, len(self.frame.counts))
        log_phi, beyond, lattice = series.nearest(t, points)
        first, weights = series.weights(t)
        reference = self.frame.reference(weights @ self.frame.rows[first : first + len(weights)])
        z = lattice.unshear @ (self.walls.fold(points) - lattice.centre).T
        nearest = z - lattice.unshear @ beyond.T
        values = lam * log_phi[:, 0] + reference(z) - reference(nearest)
        return values if np.ndim(x) == 2 else values[0]

    def volumes(self, k: int) -> Floats:
        return self.lattice(k).volumes

    def starts(self, density: Density, count: int, rng: np.random.Generator) -> Floats:
        return self.walls.fold(self.lattice(0).draw(on_space(density, self.walls), self["initial"], count, rng))


def frame_arrays(frame: Frame, space: Space) -> dict[str, Any]:
    box = space.box
    return {"times": frame.times, "frame": frame.rows, "counts": frame.counts, "box": box, "periodic": space.periodic}


def read_frame(stored: Any) -> tuple[Frame, Space]:
    box: Floats = stored["box"]
    space = Space(box[:, 0], box[:, 1], stored["periodic"])
    return Frame(stored["times"], stored["frame"], stored["counts"], space.periods), space
