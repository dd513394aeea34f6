"""The feedback law and its file. It needs neither MPI nor DOLFINx."""

import itertools
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.arrays import Floats
from fem_memhorn.geometry.frame import Frame
from fem_memhorn.geometry.grid import Series, checked_points
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.geometry.moving import MovingSeries
from fem_memhorn.geometry.pieces import hairs
from fem_memhorn.geometry.space import Space
from fem_memhorn.geometry.trajectories import at_times
from fem_memhorn.storage.archive import write_archive
from fem_memhorn.storage.frame_arrays import frame_arrays, read_frame
from fem_memhorn.storage.policy_file import PolicyFile

FILE_NAME = "policy.npz"
FORMAT_VERSION = 3  # the newest; a policy is written in the oldest version that reads it rightly


class Policy:
    """`policy(t, x)` gives u of shape (N, m) for x of shape (N, n), or (m,) for one point (n,).

    t is one time, or one for each point. A point beyond a wall, or a time outside the horizon, gets the
    nearest value. Where there are no walls, the policy goes on beyond the solved region as a linear
    feedback toward it. Threads and forked processes may share one policy.
    """

    def __init__(self, source: Path | bytes | PolicyFile) -> None:
        """Pickles call this with the file's content; those of earlier releases, with its path."""
        self._file = file = source if isinstance(source, PolicyFile) else open_policy(source)
        if isinstance(source, bytes):
            file.hold()
        self._law = _mesh_law(file) if file.header["format_version"] == 1 else _FrameLaw(file)
        self.states: list[str] = file.header["states"]
        self.horizon = (float(file["times"][0]), float(file["times"][-1]))
        self(self.horizon[0], np.zeros(len(self.states)))  # compiles now, and not in the control loop

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Floats:
        return at_times(self._law, t, x, len(self.states))

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self._file.content(),)


def _mesh_law(file: PolicyFile) -> Callable[[float, ArrayLike], Floats]:
    """The stored control is within its limits, but interpolation can pass them by round-off."""
    mesh = Mesh(file["points"], file["cells"])
    mesh.prepare_for_points_outside()
    series, limits = Series(mesh, file["times"], lambda k: file[f"control/{k}"]), file.get("limits")
    return series if limits is None else lambda t, x: series(t, x).clip(*limits.T)


class _FrameLaw:
    """The stored control is not yet limited, so that it stays smooth where it is interpolated."""

    def __init__(self, file: PolicyFile) -> None:
        self._series = MovingSeries(*read_frame(file), lambda k: file[f"control/{k}"])
        self._gains, self._limits = file["gains"], file["limits"]

    def __call__(self, t: float, x: ArrayLike) -> Floats:
        times, points = self._series.frame.times, checked_points(t, x, self._gains.shape[2])
        control, beyond, _ = self._series.nearest(t, points)
        gain = self._gains[min(int(times.searchsorted(t)), len(times) - 1)]
        control = np.clip(control + beyond @ gain.T, *self._limits.T)
        return control if np.ndim(x) == 2 else control[0]


def open_policy(source: Path | bytes) -> PolicyFile:
    return PolicyFile(source, FORMAT_VERSION)


def load_policy(folder: str | os.PathLike[str]) -> Policy:
    """The policy in a result folder, or in a `policy.npz` copied from one.

    It is checked, held in memory and compiled, so that no later call reads a file or waits for a compiler.
    """
    path = Path(folder)
    return Policy(open_policy(path if path.is_file() else path / FILE_NAME).hold())


def write_policy(
    path: Path, states: list[str], mesh: Mesh, times: Floats, controls: Iterable[Floats], limits: Floats | None = None
) -> None:
    arrays = {"points": mesh.points, "cells": mesh.cells, "times": times}
    _write(path, 1, states, arrays if limits is None else arrays | {"limits": limits}, controls)


def write_frame_policy(
    path: Path, states: list[str], frame: Frame, space: Space, controls: Iterable[Floats], gains: Floats, limits: Floats
) -> None:
    """`gains` is the feedback beyond the frame, at each of its times."""
    version = 3 if len(hairs(frame.times)) else 2
    _write(path, version, states, frame_arrays(frame, space) | {"gains": gains, "limits": limits}, controls)


def _write(path: Path, version: int, states: list[str], arrays: dict[str, Any], controls: Iterable[Floats]) -> None:
    header = {"format": "fem-memhorn policy", "format_version": version, "states": states}
    named = ((f"control/{k}", control) for k, control in enumerate(controls))
    write_archive(path, header, itertools.chain(arrays.items(), named))
