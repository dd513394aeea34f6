"""The "memory" of the recursion: rows of numbers, one for each time."""

import os
import tempfile
import weakref
from pathlib import Path

import numpy as np

from fem_memhorn.errors import StorageError
from fem_memhorn.runtime.arrays import IN_MEMORY_BYTES, Floats


class History:
    """Rows kept in memory while they are few, and otherwise in a nameless file in `folder`.

    A disk error is kept for `check` to raise, since a rank cannot leave a sweep alone.
    """

    def __init__(self, rows: int, width: int, folder: Path) -> None:
        self._rows = rows
        self._width = width
        self._folder = folder
        self._memory = np.zeros((rows, width)) if 8 * rows * width <= IN_MEMORY_BYTES else None
        self._error: OSError | None = None
        if self._memory is None:
            self._descriptor = -1
            try:
                with tempfile.TemporaryFile(dir=folder) as file:
                    self._descriptor = os.dup(file.fileno())
                weakref.finalize(self, os.close, self._descriptor)
                os.ftruncate(self._descriptor, 8 * rows * width)
            except OSError as error:
                self._error = error

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, row: int) -> Floats:
        if self._memory is not None:
            return self._memory[row].copy()
        values = np.empty(self._width)
        done = 0
        try:
            done = os.preadv(self._descriptor, [values.data], row * values.nbytes)
        except OSError as error:
            self._error = self._error or error
        values[done // values.itemsize :] = 0
        return values

    def __setitem__(self, row: int, values: Floats) -> None:
        if self._memory is not None:
            self._memory[row] = values
            return
        data = np.ascontiguousarray(values, float).data.cast("B")
        done = 0
        try:
            while done < len(data):
                done += os.pwrite(self._descriptor, data[done:], row * len(data) + done)
        except OSError as error:
            self._error = self._error or error

    def check(self) -> None:
        if self._error is not None:
            raise StorageError(f"{self._folder}: cannot store the history: {self._error.strerror}")
