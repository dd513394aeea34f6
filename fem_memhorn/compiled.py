"""Numba's decorator, as this package uses it."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Sums may be reordered and fused, so that loops vectorise; NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "nsz", "arcp"}
_KNOWN = {(0, 68)}  # the releases whose private cache `_load_lightly` has been tested with

unsigned: Any = np.uint64  # such an index needs no check for a negative one, so its loop can be vectorised


def compiled(function: Callable[..., Any], fastmath: Any = False) -> Any:
    try:
        kernel: Any = numba.njit(cache=True, error_model="numpy", fastmath=fastmath)(function)
    except RuntimeError:  # no folder to cache in
        return numba.njit(error_model="numpy", fastmath=fastmath)(function)
    if numba.version_info.short in _KNOWN and kernel is not function:
        _load_lightly(kernel._cache)
    return kernel


def vectorised(function: Callable[..., Any]) -> Any:
    return compiled(function, _FAST)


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
