"""Numba's decorator, as this package uses it."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered and fused, so that loops vectorise; NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "nsz", "arcp"}


def compiled(function: Callable[..., Any], fastmath: Any = False) -> Any:
    try:
        return numba.njit(cache=True, error_model="numpy", fastmath=fastmath)(function)
    except RuntimeError:  # no folder to cache in
        return numba.njit(error_model="numpy", fastmath=fastmath)(function)


def vectorised(function: Callable[..., Any]) -> Any:
    return compiled(function, _FAST)
