"""Scalars, vectors and matrices that depend on time and state.

The weak forms and the particles both read a coefficient through this one class.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.model.checks import describe, number, suggest, table
from fem_memhorn.model.expressions import Expression

type Shape = tuple[int | None, ...]


class Coefficient:
    """Given as numbers, strings or SymPy expressions, or as one function of (t, x)."""

    def __init__(self, key: str, value: Any, states: Sequence[str], shape: Shape) -> None:
        self.key, self._states, self._shape = key, list(states), shape
        self._function: Callable[..., Any] | None = None
        if callable(value) and not hasattr(value, "free_symbols"):
            self._function, self.symbols = value, {"t", *states}
            return
        entries = table(key, value)
        if len(shape) == 1 and entries.shape == (shape[0], 1):
            entries = entries[:, 0]
        if not self._fits(entries.shape):
            raise InputError(f"{key}: expected {describe(shape)}, got {describe(entries.shape)}")
        self._shape, self.symbols = entries.shape, set()
        self._layout = entries.shape
        self._entries = [
            self._entry(key + "".join(f"[{i}]" for i in index), entry) for index, entry in np.ndenumerate(entries)
        ]

    def __call__(self, t: float, x: Floats) -> Floats:
        """Values at the points x, shape (N, ...). The first axis has length 1 if no state appears."""
        values = self.unchecked(t, x)
        if not np.isfinite(values).all():
            first = int(np.argmin(np.isfinite(values).reshape(len(values), -1).all(1)))
            cause = "NaN" if np.isnan(values[first]).any() else "infinite"
            raise InputError(f"{self.key}: is {cause} at {self.place(t, x[first])}")
        return values

    def unchecked(self, t: float, x: Floats) -> Floats:
        if self._function is not None:
            return self._call_function(self._function, t, x)
        names = dict(zip(self._states, x.T, strict=True), t=t)
        values = np.empty((len(self._entries), len(x) if self.symbols - {"t"} else 1))
        for row, entry in zip(values, self._entries, strict=True):
            row[:] = entry(names)
        return np.moveaxis(values.reshape(*self._layout, values.shape[1]), -1, 0)

    def place(self, t: float, point: Floats) -> str:
        """A point and a time, as a message gives them."""
        where = [f"{name} = {value:.4g}" for name, value in zip(self._states, point, strict=True)]
        return ", ".join(where + [f"t = {t:.4g}"] * ("t" in self.symbols))

    def _fits(self, shape: tuple[int, ...]) -> bool:
        return len(shape) == len(self._shape) and all(
            size > 0 and wanted in (None, size) for wanted, size in zip(self._shape, shape, strict=True)
        )

    def _entry(self, key: str, entry: Any) -> Callable[[dict[str, Any]], Any]:
        variables = [*self._states, "t"]
        if isinstance(entry, str):
            expression = Expression(key, entry, variables)
            self.symbols |= expression.symbols
            return expression
        if hasattr(entry, "free_symbols"):
            import sympy

            symbols = sorted(entry.free_symbols, key=str)
            for name in {str(symbol) for symbol in symbols} - set(variables):
                raise InputError(f"{key}: unknown symbol '{name}'; {suggest(name, variables)}")
            self.symbols |= {str(symbol) for symbol in symbols}
            function = sympy.lambdify(symbols, entry, dummify=True)
            return lambda names: self._guarded(function, *(names[str(symbol)] for symbol in symbols))
        constant = number(key, entry)
        return lambda names: constant

    def _guarded(self, function: Callable[..., Any], *arguments: Any) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(function(*arguments)).astype(float, casting="same_kind")
        except Exception as error:
            raise InputError(f"{self.key}: your function failed with {type(error).__name__}: {error}") from error

    def _call_function(self, function: Callable[..., Any], t: float, x: Floats) -> Floats:
        values = self._guarded(function, t, x.copy())
        if self._fits(values.shape):
            values = values[None]
        elif not (values.shape[:1] == (len(x),) and self._fits(values.shape[1:])):
            wanted = ", ".join(["N", *("k" if size is None else str(size) for size in self._shape)])
            raise InputError(
                f"{self.key}: for x of shape (N, n) = {x.shape} your function must return "
                f"shape ({wanted}), but returned {values.shape}"
            )
        return values
