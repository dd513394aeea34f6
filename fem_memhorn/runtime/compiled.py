"""Numba's decorator, as this package uses it."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Sums may be reordered and fused, so that loops vectorise; NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "nsz", "arcp"}
_KNOWN = {(0, 68)}  # the releases whose private cache `_load_lightly` and `_add_checksums` have been tested with

unsigned: Any = np.uint64  # such an index needs no check for a negative one, so its loop can be vectorised


def compiled(function: Callable[..., Any], fastmath: Any = False) -> Any:
    try:
        kernel: Any = numba.njit(cache=True, error_model="numpy", fastmath=fastmath)(function)
    except RuntimeError:  # no folder to cache in
        return numba.njit(error_model="numpy", fastmath=fastmath)(function)
    if hasattr(kernel, "_cache"):
        if numba.version_info.short in _KNOWN:
            _load_lightly(kernel._cache)
            _add_checksums(kernel._cache._cache_file)
        _forgive(kernel._cache)
    return kernel


def vectorised(function: Callable[..., Any]) -> Any:
    return compiled(function, _FAST)


def _forgive(cache: Any) -> None:
    """Numba neither syncs nor repairs its cache. Damage or a full disk is to cost only a recompile."""
    load, save = cache.load_overload, cache.save_overload

    def load_overload(signature: Any, context: Any) -> Any:
        try:
            return load(signature, context)
        except Exception:  # damage surfaces as many kinds of error
            with contextlib.suppress(OSError):
                cache.flush()  # an empty index, to which the new entry can be added
            return None

    def save_overload(signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            save(signature, result)

    cache.load_overload, cache.save_overload = load_overload, save_overload


def _add_checksums(files: Any) -> None:
    """Damaged machine code would crash. So would another signature's, at which a failed write leaves the index."""
    load, save = files.load, files.save

    def checksum(key: Any, content: bytes) -> bytes:
        return hashlib.sha256(repr((key, files._source_stamp)).encode() + content).digest()

    # The keys differ from Numba's own, so that entries with and without a checksum are never mixed up.
    def load_checked(key: Any) -> Any:
        stored, content = load((key, "checked")) or (None, b"")
        return pickle.loads(content) if stored == checksum(key, content) else None

    def save_checked(key: Any, data: Any) -> None:
        content = files._dump(data)
        save((key, "checked"), (checksum(key, content), content))

    files.load, files.save = load_checked, save_checked


def _load_lightly(cache: Any) -> None:
    """Numba readies its whole compiler before it reads a cache, which takes half a second. The runtime will do."""
    from numba.core.runtime import rtsys

    load = cache.load_overload

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        context.refresh = lambda: None
        try:
            return load(signature, context)
        finally:
            del context.refresh

    cache.load_overload = load_overload
