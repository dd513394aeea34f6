"""Reading `policy.npz`, and holding all of it, so that nothing is left to go wrong in flight."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.storage.archive import Archive, pack

IN_MEMORY_BYTES = 2**25


class PolicyFile:
    """A large file is read on demand until `hold` is called, since every rank of a solve opens it."""

    def __init__(self, source: Path | bytes, newest: int) -> None:
        archive = Archive(source, "policy", newest)
        self.header = archive.header
        self._arrays: Archive | dict[str, Any] = archive
        if archive.size <= IN_MEMORY_BYTES:
            self.hold()

    def __getitem__(self, name: str) -> Any:
        return self._arrays[name]

    def get(self, name: str) -> Any:
        return self._arrays.get(name)

    def hold(self) -> "PolicyFile":
        """Read and check every member, and let go of the file."""
        if isinstance(archive := self._arrays, Archive):
            with archive.reading():
                arrays = {name: archive[name] for name in archive.names()}
                _check(self.header, arrays)
            self._arrays = arrays
        return self

    def content(self) -> bytes:
        """The file as it was when it was opened."""
        self.hold()
        assert isinstance(self._arrays, dict)
        pack(file := io.BytesIO(), self.header, self._arrays.items())
        return file.getvalue()


def _check(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """What the checksums cannot tell: that no member is missing, and that they fit each other."""
    is_mesh, n = header["format_version"] == 1, len(header["states"])
    controls = [f"control/{k}" for k in range(len(arrays.get("times", ())))]
    numbers = ["times", *controls, *(["points", "cells"] if is_mesh else ["frame", "counts", "gains"])]
    for name in numbers if is_mesh else [*numbers, "box", "periodic", "limits"]:
        if name not in arrays:
            raise ValueError(f"{name} is missing")
        if name in numbers and not np.isfinite(arrays[name]).all():
            raise ValueError(f"{name} is not finite")
    if len(controls) < 2 or not (np.diff(arrays["times"]) >= 0).all():
        raise ValueError("the times do not increase")
    nodes, inputs = len(arrays["points"]) if is_mesh else int(arrays["counts"].prod()), arrays["control/0"].shape[-1]
    shapes: dict[str, tuple[int, ...]] = {**dict.fromkeys(controls, (nodes, inputs)), "limits": (inputs, 2)}
    if is_mesh:
        shapes |= {"points": (nodes, n), "cells": (len(arrays["cells"]), n + 1)}
        if not 0 <= arrays["cells"].min() <= arrays["cells"].max() < nodes:
            raise ValueError("the cells name points that are not there")
    else:
        shapes |= {"gains": (len(controls), inputs, n), "frame": (len(controls), arrays["frame"].shape[-1])}
    for name, shape in shapes.items():
        if name in arrays and arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, and not {shape}")
