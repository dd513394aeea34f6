"""Small checks on numbers and names, each raising an error that names the key."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.model.text import plain_signs

MAX_NODES = 20_000_000
MAX_STEPS = 100_000


def brief(value: object) -> str:
    """The value as it is quoted in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggest(name: str, known: Iterable[str]) -> str:
    """The nearest known name, or else all of them."""
    known = list(known)
    for spelling in (name, name.lower()):
        if nearest := difflib.get_close_matches(spelling, known, n=1, cutoff=0.5):
            return f"did you mean '{nearest[0]}'?"
    return "known names: " + ", ".join(known)


def number(key: str, value: Any) -> float:
    """A real number, which may be infinite."""
    if isinstance(value, numbers.Real | str) and not isinstance(value, bool):
        try:
            result = float(plain_signs(value) if isinstance(value, str) else value)
        except (ValueError, OverflowError):
            result = math.nan
        if not math.isnan(result):
            return result
    raise InputError(f"{key}: expected a number, got {brief(value)}")


def positive(key: str, value: Any, below: float = math.inf) -> float:
    result = number(key, value)
    if not 0 < result < below:
        bound = "finite" if math.isinf(below) else f"below {below:g}"
        raise InputError(f"{key}: must be positive and {bound}, got {result:g}")
    return result


def count(key: str, value: Any, least: int, most: int) -> int:
    result = number(key, value)
    if not (least <= result <= most and result.is_integer()):
        raise InputError(f"{key}: must be a whole number from {least} to {most:,}, got {brief(value)}")
    return int(result)


def array(key: str, value: Any, shape: tuple[int, ...] | None = None) -> Floats:
    """An array of finite numbers."""
    entries = table(key, value)
    result = np.array([number(key, entry) for entry in entries.flat]).reshape(entries.shape)
    if not np.isfinite(result).all():
        raise InputError(f"{key}: every entry must be finite, got {brief(value)}")
    if shape is not None and result.shape != shape:
        raise InputError(f"{key}: expected {describe(shape)}, got {describe(result.shape)}")
    return result


def table(key: str, value: Any) -> np.ndarray:
    """Nested lists as a rectangular array of objects."""
    try:
        entries = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=object)
        ragged = any(isinstance(entry, list | tuple | np.ndarray) for entry in entries.flat)
    except (ValueError, RuntimeError):
        ragged = True
    if ragged:
        raise InputError(f"{key}: the rows differ in length")
    return entries


def describe(shape: tuple[int | None, ...]) -> str:
    """A shape in words; None stands for any length."""
    if not shape:
        return "a single value"
    if len(shape) == 1:
        return f"a list of {shape[0]}"
    if shape[-1] is None:
        return f"a matrix with {shape[0]} rows, one for each state"
    return f"a {' x '.join(map(str, shape))} matrix"


def positive_definite(key: str, value: Any, size: int) -> Floats:
    """A symmetric positive definite matrix. A number means that multiple of the identity."""
    matrix = array(key, value)
    matrix = matrix * np.eye(size) if matrix.ndim == 0 else array(key, value, (size, size))
    diagonal = np.diag(matrix)
    if (diagonal > 0).all():
        # Judged as a correlation matrix, so that units do not matter.
        unit = matrix / np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
        if not np.allclose(unit, unit.T, rtol=0, atol=1e-8):
            raise InputError(f"{key}: must be symmetric positive definite, but is not symmetric")
        if np.linalg.eigvalsh(unit)[0] > 1e-12:
            return (matrix + matrix.T) / 2
    lowest = np.linalg.eigvalsh(matrix)[0]
    raise InputError(f"{key}: is not positive definite (smallest eigenvalue {lowest:.3g})")
