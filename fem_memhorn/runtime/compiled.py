"""Numba's decorator, as this package uses it.

Numba neither checks nor repairs its cache, and has no public way to. So two of its private objects are wrapped, in
such a way that any surprise in them counts as a miss. A release that lacks them gets no cache at all.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Sums may be reordered and fused, so that loops vectorise; NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "nsz", "arcp"}

unsigned: Any = np.uint64  # such an index needs no check for a negative one, so its loop can be vectorised


def compiled(function: Callable[..., Any], fastmath: Any = False) -> Any:
    try:
        kernel: Any = numba.njit(cache=True, error_model="numpy", fastmath=fastmath)(function)
        _add_checksums(kernel._cache._cache_file)
        _forgive(kernel._cache)
    except (RuntimeError, AttributeError):  # no folder to cache in, or no way to guard the cache
        return numba.njit(error_model="numpy", fastmath=fastmath)(function)
    return kernel


def vectorised(function: Callable[..., Any]) -> Any:
    return compiled(function, _FAST)


def _forgive(cache: Any) -> None:
    """Damage or a full disk is to cost only a recompile."""
    load = cache.load_overload
    save = cache.save_overload

    def load_overload(*arguments: Any, **options: Any) -> Any:
        try:
            return load(*arguments, **options)
        except Exception:  # damage surfaces as many kinds of error
            with contextlib.suppress(Exception):
                cache.flush()  # an empty index, to which the new entry can be added
            return None

    def save_overload(*arguments: Any, **options: Any) -> None:
        with contextlib.suppress(Exception):
            save(*arguments, **options)

    cache.load_overload = load_overload
    cache.save_overload = save_overload


def _add_checksums(files: Any) -> None:
    """Damaged machine code would crash. So would another signature's, at which a failed write leaves the index."""
    load = files.load
    save = files.save

    def checksum(key: Any, content: bytes) -> bytes:
        return hashlib.sha256(repr((key, files._source_stamp)).encode() + content).digest()

    # The keys differ from Numba's own, so that entries with and without a checksum are never mixed up.
    def load_checked(key: Any) -> Any:
        entry = load((key, "checked"))
        if entry is None:
            return None
        stored, content = entry
        return pickle.loads(content) if stored == checksum(key, content) else None

    def save_checked(key: Any, data: Any) -> None:
        content = files._dump(data)
        save((key, "checked"), (checksum(key, content), content))

    files.load = load_checked
    files.save = save_checked
