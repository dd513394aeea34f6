"""The container of policies and checkpoints: a zip of `header.json` and `.npy` arrays.

Nothing in it is pickled, and every member has a checksum.
"""

import contextlib
import io
import json
import os
import threading
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.errors import StorageError
from fem_memhorn.runtime.files import SharedFile
from fem_memhorn.storage.versions import check_version


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a disk error into a message that names the file."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise StorageError(f"{path}: cannot be written: {cause}") from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Any]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    partial = path.with_name(path.name + ".partial")
    with writing(path):
        try:
            with partial.open("w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_archive(path: Path, header: dict[str, Any], arrays: Iterable[tuple[str, Any]]) -> None:
    """Write atomically, one array at a time."""
    with replacing(path) as file:
        pack(file, header, arrays)


def pack(file: Any, header: dict[str, Any], arrays: Iterable[tuple[str, Any]]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        for name, values in arrays:
            _write_member(archive, name, values)


def add_member(path: Path, name: str, values: Any) -> None:
    """In place, so only for a file that is not yet published."""
    with writing(path), path.open("r+b") as file:
        with zipfile.ZipFile(file, "a") as archive:
            _write_member(archive, name, values)
        file.flush()
        os.fsync(file.fileno())


def _write_member(archive: zipfile.ZipFile, name: str, values: Any) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


class Archive:
    """Reads arrays on demand, in any thread or forked process. Replacing the file does not disturb it."""

    def __init__(self, source: Path | bytes, kind: str) -> None:
        self._path = "a pickle" if isinstance(source, bytes) else source
        self._kind = kind
        self._local = threading.local()
        with self.reading():
            self._open = (lambda: io.BytesIO(source)) if isinstance(source, bytes) else SharedFile(source).cursor
            self.size: int = self._open().seek(0, os.SEEK_END)
            self.header: dict[str, Any] = json.loads(self._zip.read("header.json"))
            check_version(self._path, self.header, kind)

    @property
    def _zip(self) -> zipfile.ZipFile:
        # One for each thread: a shared one has a lock, which a fork could copy while it is held.
        if not hasattr(self._local, "zip"):
            self._local.zip = zipfile.ZipFile(self._open())
        return self._local.zip

    def names(self) -> list[str]:
        """Of all the arrays."""
        with self.reading():
            return [name.removesuffix(".npy") for name in self._zip.namelist() if name != "header.json"]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self.names() else default

    def __getitem__(self, name: str) -> Any:
        with self.reading():
            member = self._zip.read(f"{name}.npy")  # whole, so that the checksum is compared before it is parsed
            return np.lib.format.read_array(io.BytesIO(member), allow_pickle=False)

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except (StorageError, MemoryError):
            raise
        except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
            raise StorageError(f"{self._path}: cannot read the {self._kind}: {error.strerror}") from None
        except Exception as error:  # damage surfaces as many kinds of error
            raise StorageError(f"{self._path}: the {self._kind} is damaged ({error})") from None
