"""A result folder that lasts only as long as the object that reads it."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path


def temporary_folder() -> Path:
    return Path(tempfile.mkdtemp(prefix="fem-memhorn-")).absolute()


def remove_with(owner: object, folder: Path) -> None:
    weakref.finalize(owner, _remove, folder, os.getpid())


def _remove(folder: Path, process: int) -> None:
    if os.getpid() == process:  # a forked worker has a copy of the owner, which is not the last
        shutil.rmtree(folder, ignore_errors=True)
