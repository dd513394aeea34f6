"""Putting an export among the user's own code, without harm to that code or to the last export."""

import contextlib
import os
from pathlib import Path

from fem_memhorn.errors import StorageError
from fem_memhorn.storage.archive import replacing, writing

# How each file begins, in every release. A template that begins otherwise must be added here.
FIRST_WORDS = {".c": b"/* Written by fem-memhorn.", ".h": b"/* A feedback policy, written by fem-memhorn."}


def refuse_to_replace_other_code(folder: Path, name: str) -> None:
    for suffix, first_words in FIRST_WORDS.items():
        path = folder / f"{name}{suffix}"
        with writing(path):
            is_free = not path.exists() or _is_export(path, first_words)
        if not is_free:
            raise StorageError(f"{path}: exists, and is not an earlier export; choose another name or folder")


def _is_export(path: Path, first_words: bytes) -> bool:
    """An empty file counts, since it has nothing to lose."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(first_words)) in (first_words, b"")


def write_together(folder: Path, texts: dict[Path, str]) -> None:
    """No file is replaced until all are on the disk, so a failure leaves the last export whole."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as renames:
        for path, text in texts.items():
            target = path.resolve() if path.is_symlink() else path  # a link into a source tree stays a link
            file = renames.enter_context(replacing(target))
            file.write(text.encode("ascii"))
            file.flush()
            os.fsync(file.fileno())
