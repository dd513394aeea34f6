"""Files that several threads or processes share: reading, locking, and removing temporary ones."""

import enum
import io
import os
import shutil
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any


class SharedFile:
    """It stays readable when another file takes its name. Each reader takes a `cursor` of its own."""

    def __init__(self, path: Path) -> None:
        self._descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        # Not at exit, since another exit handler may still want the policy.
        weakref.finalize(self, os.close, self._descriptor).atexit = False
        self._lock = threading.Lock()
        self.size = os.fstat(self._descriptor).st_size

    def cursor(self) -> "Cursor":
        return Cursor(self)

    def read(self, offset: int, count: int) -> bytes:
        # The system's own offset is shared with forked processes, so it must not be used.
        if hasattr(os, "pread"):
            return os.pread(self._descriptor, count, offset)
        with self._lock:  # Windows, which does not fork
            os.lseek(self._descriptor, offset, os.SEEK_SET)
            return os.read(self._descriptor, count)


class Cursor(io.RawIOBase):
    """A file object whose position is kept here, and not by the system."""

    def __init__(self, file: SharedFile) -> None:
        self._file = file
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._file.size}[whence]
        if origin + offset < 0:
            raise OSError("cannot seek before the start of the file")
        self._position = origin + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        space = memoryview(buffer).cast("B")
        done = 0
        while done < len(space):  # one read may give less than was asked
            data = self._file.read(self._position + done, len(space) - done)
            if not data:
                break
            space[done : done + len(data)] = data
            done += len(data)
        self._position += done
        return done


class Lock(enum.Enum):
    TAKEN = enum.auto()
    BUSY = enum.auto()
    UNSUPPORTED = enum.auto()  # on Windows, and on some network file systems


def take_lock(descriptor: int, wait: bool) -> Lock:
    """The lock lasts until the descriptor is closed, or its process dies."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return Lock.BUSY
    except (ImportError, OSError):
        return Lock.UNSUPPORTED
    return Lock.TAKEN


def temporary_folder() -> Path:
    return Path(tempfile.mkdtemp(prefix="fem-memhorn-")).absolute()


def remove_with(owner: object, folder: Path) -> None:
    weakref.finalize(owner, _remove, folder, os.getpid())


def _remove(folder: Path, process: int) -> None:
    if os.getpid() == process:  # a forked worker has a copy of the owner, which is not the last
        shutil.rmtree(folder, ignore_errors=True)
