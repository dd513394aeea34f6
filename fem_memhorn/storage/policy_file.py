"""Writing and reading `policy.npz`, and holding all of it, so that nothing is left to go wrong in flight."""

import io
import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.runtime.arrays import IN_MEMORY_BYTES, Floats
from fem_memhorn.storage.archive import Archive, pack, write_archive
from fem_memhorn.storage.versions import registration_of

FILE_NAME = "policy.npz"

type Shapes = dict[str, tuple[int, ...]]
type Expected = Callable[[dict[str, Any], int], tuple[int, Shapes]]  # from the arrays and n: the nodes, and the shapes


class PolicyFile:
    """A large file is read on demand until `hold` is called, since every rank of a solve opens it."""

    def __init__(self, source: Path | bytes) -> None:
        archive = Archive(source, "policy")
        self.header = archive.header
        self.scheme = registration_of(archive.header)
        self._arrays: Archive | dict[str, Any] = archive
        if archive.size <= IN_MEMORY_BYTES:
            self.hold()

    def __getitem__(self, name: str) -> Any:
        return self._arrays[name]

    def get(self, name: str) -> Any:
        return self._arrays.get(name)

    def hold(self) -> "PolicyFile":
        """Read and check every member, and let go of the file."""
        archive = self._arrays
        if isinstance(archive, Archive):
            with archive.reading():
                arrays = {name: archive[name] for name in archive.names()}
                _check(arrays, len(self.header["states"]), self.scheme.policy_shapes)
            self._arrays = arrays
        return self

    def content(self) -> bytes:
        """The file as it was when it was opened."""
        self.hold()
        assert isinstance(self._arrays, dict)
        file = io.BytesIO()
        pack(file, self.header, self._arrays.items())
        return file.getvalue()


def write_policy(path: Path, header: dict[str, Any], arrays: dict[str, Any], controls: Iterable[Floats]) -> None:
    named = ((f"control/{k}", control) for k, control in enumerate(controls))
    write_archive(path, header, itertools.chain(arrays.items(), named))


def _check(arrays: dict[str, Any], states: int, expected: Expected) -> None:
    """What the checksums cannot tell: that no member is missing, and that they fit each other."""
    try:
        nodes, shapes = expected(arrays, states)
        inputs = arrays["control/0"].shape[-1]
        shapes |= {f"control/{k}": (nodes, inputs) for k in range(len(arrays["times"]))}
        for name, shape in shapes.items():
            if arrays[name].shape != shape:
                raise ValueError(f"{name} has shape {arrays[name].shape}, and not {shape}")
    except KeyError as error:
        raise ValueError(f"{error.args[0]} is missing") from None
    for name in set(arrays) - {"box", "limits"}:
        if not np.isfinite(arrays[name]).all():
            raise ValueError(f"{name} is not finite")
    if len(arrays["times"]) < 2 or not (np.diff(arrays["times"]) >= 0).all():
        raise ValueError("the times do not increase")
