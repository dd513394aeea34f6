"""The result folder: who may write to it, and how finished results get there."""

import contextlib
import json
import os
import shutil
import time
from pathlib import Path
from typing import Any

from fem_memhorn.errors import StorageError
from fem_memhorn.runtime.files import Lock, take_lock
from fem_memhorn.storage.archive import replacing, writing
from fem_memhorn.storage.versions import check_version, header_of

SUMMARY = "summary.json"
CHECKPOINT = Path("checkpoint", "state.npz")
RESULT_FILES = ("policy.npz", "solution.h5", "solution.xdmf", SUMMARY)
RESUMABLE = ("interrupted", "max_epochs", "max_seconds")
DEMANDS = ("tolerance", "cost_tolerance", "max_unknowns", "particles", "seed")
LOCK_FILE = ".lock"  # a regular file, since NFS and Lustre lock a folder on one machine only
LOCK_SECONDS = 5  # the ranks of a killed run may take a moment to go


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
    except OSError as error:
        raise StorageError(f"{folder}: holds no finished result ({SUMMARY}: {error.strerror})") from None
    except ValueError as error:
        raise StorageError(f"{path}: is damaged ({error})") from None
    check_version(path, summary, "result")
    return summary


def _lock(folder: Path) -> int:
    """Make the folder, and give the descriptor that holds its lock."""
    deadline = time.monotonic() + LOCK_SECONDS
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)  # NFS locks only for a writer
        is_busy = take_lock(descriptor, wait=False) is Lock.BUSY
        if not is_busy and _is_still_named(descriptor, folder / LOCK_FILE):
            return descriptor
        os.close(descriptor)
        if time.monotonic() > deadline:
            raise StorageError(f"{folder}: another solve is writing to this folder")
        time.sleep(0.1)


def _is_still_named(descriptor: int, path: Path) -> bool:
    """The last holder may have removed the file between our opening and our locking it."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


class Folder:
    """A result folder, locked against other solves. Used on rank 0 alone."""

    def __init__(self, path: Path, resume: bool, overwrite: bool) -> None:
        self.path = path
        self.staging = path / ".staging"
        self.checkpoint = path / CHECKPOINT
        with writing(path):
            self._created = not path.exists()
            self._lock = _lock(path)
        try:
            self.resumes = resume and self.checkpoint.exists()
            if not (self.resumes or overwrite):
                self._refuse_to_overwrite()
            with writing(path):
                shutil.rmtree(self.staging, ignore_errors=True)
                self.staging.mkdir()
                self.checkpoint.parent.mkdir(exist_ok=True)
        except StorageError:
            self._unlock()
            raise

    def has_finished(self, run: str, settings: dict[str, Any]) -> bool:
        """Whether the results here are the last word of that run, on what these settings ask."""
        if not (self.path / SUMMARY).exists():
            return False
        summary = read_summary(self.path)
        same = all(summary["settings"][name] == settings[name] for name in DEMANDS)
        return same and summary["run"] == run and summary["status"] not in RESUMABLE

    def publish(self, summary: dict[str, Any], scheme: str) -> None:
        """Move the staged files in. The summary goes last, so it never stands beside another run's files."""
        header = header_of("result", scheme)
        with replacing(self.staging / SUMMARY) as file:
            file.write(json.dumps(header | summary, indent=1, allow_nan=False).encode() + b"\n")
        with writing(self.path):
            (self.path / SUMMARY).unlink(missing_ok=True)
            for name in RESULT_FILES:
                (self.staging / name).replace(self.path / name)

    def close(self) -> None:
        shutil.rmtree(self.staging, ignore_errors=True)
        _remove_if_empty(self.checkpoint.parent)
        self._unlock()
        if self._created:
            _remove_if_empty(self.path)

    def _unlock(self) -> None:
        with contextlib.suppress(OSError):
            (self.path / LOCK_FILE).unlink()  # while it is held, or it could be another solve's by now
        os.close(self._lock)

    def _refuse_to_overwrite(self) -> None:
        again = "--overwrite (overwrite=True) to start again"
        if any((self.path / name).exists() for name in RESULT_FILES):
            going_on = "--resume (resume=True) to go on, or " if self.checkpoint.exists() else ""
            raise StorageError(f"{self.path}: already holds results; choose another folder, or pass {going_on}{again}")
        if self.checkpoint.exists():
            raise StorageError(
                f"{self.path}: holds an unfinished run; pass --resume (resume=True) to go on, or {again}"
            )
