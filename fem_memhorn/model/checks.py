"""Small checks on numbers and names, each raising an error that names the key."""

import decimal
import math
import numbers
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model import symbolic
from fem_memhorn.model.expressions import NO_CONSTANTS, Constants, Expression, UnknownName
from fem_memhorn.model.functions import guarded
from fem_memhorn.model.text import plain_signs
from fem_memhorn.model.wording import brief as brief
from fem_memhorn.model.wording import suggest as suggest
from fem_memhorn.runtime.arrays import Floats

# Past these, a request is surely a slip, and would only fill the memory or the disk.
MAX_NODES = 20_000_000
MAX_STEPS = 100_000


def literal(value: Any) -> float:
    """The number that a value spells out, or NaN."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | decimal.Decimal | str):
        return math.nan
    try:
        return float(plain_signs(value) if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        return math.nan


def number(key: str, value: Any, constants: Constants = NO_CONSTANTS) -> float:
    """A real number, which may be infinite, or a constant expression."""
    value = _unwrapped(value)
    result = literal(value)
    if isinstance(value, str) and (math.isnan(result) or value in constants):
        result = float(Expression(key, value, [], constants)({}))
    elif symbolic.is_symbolic(value) and not hasattr(value, "shape"):
        result = _symbolic_number(key, value, constants)
    if math.isnan(result):
        raise InputError(f"{key}: expected a number, got {brief(value)}")
    return result


def _symbolic_number(key: str, expression: Any, constants: Constants) -> float:
    names, function = symbolic.as_function(expression)
    for name in names:
        if name not in constants:
            raise UnknownName(f"{key}: unknown symbol '{name}'; a named number goes in constants")
    return float(guarded(key, function, *(constants[name] for name in names)))


def positive(key: str, value: Any, below: float = math.inf, constants: Constants = NO_CONSTANTS) -> float:
    result = number(key, value, constants)
    if not 0 < result < below:
        bound = "finite" if math.isinf(below) else f"below {below:g}"
        raise InputError(f"{key}: must be positive and {bound}, got {result:g}")
    return result


def count(key: str, value: Any, least: int, most: int) -> int:
    result = number(key, value)
    if not (least <= result <= most and result.is_integer()):
        raise InputError(f"{key}: must be a whole number from {least} to {most:,}, got {brief(value)}")
    return int(result)


def array(
    key: str, value: Any, shape: tuple[int, ...] | None = None, constants: Constants = NO_CONSTANTS, finite: bool = True
) -> Floats:
    """An array of numbers. A row or a column may stand for a list, and a number for a list of one."""
    entries = table(key, value)
    result = np.array([number(key, entry, constants) for entry in entries.flat]).reshape(entries.shape)
    if finite and not np.isfinite(result).all():
        raise InputError(f"{key}: every entry must be finite, got {brief(value)}")
    if shape is None:
        return result
    if result.squeeze().shape != tuple(size for size in shape if size != 1):
        raise InputError(f"{key}: expected {describe(shape)}, got {describe(result.shape)}")
    return result.reshape(shape)


def intervals(key: str, value: Any, owner: str, constants: Constants) -> Floats:
    """[low, high] for each state or input. An end may be infinite."""
    rows = np.atleast_2d(array(key, value, constants=constants, finite=False))
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise InputError(f"{key}: expected [low, high] for each {owner}, got {brief(value)}")
    for index, (low, high) in enumerate(rows):
        if not low < high:
            raise InputError(f"{key}[{index}]: the low end {low:g} must be below the high end {high:g}")
    return rows


def table(key: str, value: Any) -> np.ndarray:
    """Nested lists as a rectangular array of objects."""
    if hasattr(value, "as_explicit"):  # a SymPy product of matrices, not yet worked out
        value = value.as_explicit()
    try:
        entries = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=object)
        for index, entry in np.ndenumerate(entries):
            entries[index] = _unwrapped(entry)
        ragged = any(isinstance(entry, list | tuple) or getattr(entry, "shape", ()) for entry in entries.flat)
    except (ValueError, RuntimeError):
        ragged = True
    if ragged:
        raise InputError(f"{key}: the rows differ in length")
    return entries


def _unwrapped(entry: Any) -> Any:
    """The content of a 1 x 1 matrix, which is what xᵀQx gives in SymPy and NumPy."""
    if hasattr(entry, "shape") and math.prod(entry.shape) == 1:
        return np.array(entry, dtype=object).item()
    return entry


def describe(shape: tuple[int | None, ...]) -> str:
    """A shape in words; None stands for any length."""
    if not shape:
        return "a single value"
    if len(shape) == 1:
        return f"a list of {shape[0]}"
    if shape[-1] is None:
        return f"a matrix with {shape[0]} rows, one for each state"
    return f"a {' x '.join(map(str, shape))} matrix"


def positive_definite(key: str, value: Any, size: int, constants: Constants = NO_CONSTANTS) -> Floats:
    """A symmetric positive definite matrix. A number means that multiple of the identity."""
    given = array(key, value, constants=constants)
    matrix = given * np.eye(size) if given.ndim == 0 else array(key, given, (size, size))
    diagonal = np.diag(matrix)
    if (diagonal > 0).all():
        deviations = np.sqrt(diagonal)
        correlation = matrix / np.outer(deviations, deviations)  # in which units do not matter
        if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-8):
            raise InputError(f"{key}: must be symmetric positive definite, but is not symmetric")
        if np.linalg.eigvalsh(correlation)[0] > 1e-12:
            return (matrix + matrix.T) / 2
    lowest = np.linalg.eigvalsh(matrix)[0]
    raise InputError(f"{key}: is not positive definite (smallest eigenvalue {lowest:.3g})")
