"""Scalars, vectors and matrices that depend on time and state.

The weak forms and the particles both read a coefficient through this one class.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model import symbolic
from fem_memhorn.model.checks import describe, number, table
from fem_memhorn.model.evaluation import Evaluation
from fem_memhorn.model.expressions import NO_CONSTANTS, Constants, Expression
from fem_memhorn.model.functions import UserFunction, guarded
from fem_memhorn.model.wording import suggest
from fem_memhorn.runtime.arrays import Floats

type Shape = tuple[int | None, ...]
type Entry = Callable[[dict[str, Any]], Any]


class Coefficient:
    """Given as numbers, strings or SymPy expressions, or as one function of (t, x).

    `shape` is (), (n,) or (n, None). One value in place of a matrix is that multiple of the identity.
    """

    def __init__(
        self, key: str, value: Any, states: Sequence[str], shape: Shape, constants: Constants = NO_CONSTANTS
    ) -> None:
        self.key = key
        self._states = list(states)
        self._shape = shape
        self._constants = dict(constants)
        self._function: UserFunction | None = None
        self.symbols: set[str] = set()
        if symbolic.is_python_function(value):
            self._function = UserFunction(key, value, self._arranged, _shape_for_points(shape), states)
            self.symbols = {"t", *states}
            return
        given = table(key, value)
        if self._arranged(np.zeros((1, *given.shape))) is None:
            raise InputError(f"{key}: expected {describe(shape)}, got {describe(given.shape)}")
        self._layout = given.shape
        self._entries: list[Entry] = []
        for index, entry in np.ndenumerate(given):
            subscripts = "".join(f"[{i}]" for i in index)
            self._entries.append(self._entry(key + subscripts, entry))

    def __call__(self, t: float, x: Floats) -> Floats:
        """Values at the points x, shape (N, ...). The first axis has length 1 if no state appears."""
        return self.checked(t, x, self.unchecked(t, x))

    def entry(self, k: int, t: float) -> Callable[[Floats], Floats]:
        """One entry of a vector at one time, as a function of the points. A formula evaluates no other."""
        if self._function is not None:
            return lambda x: self(t, x)[:, k]

        def formula(x: Floats) -> Floats:
            values = self._entries[k](self._variables(t, x))
            return self.checked(t, x, np.atleast_1d(values))

        return formula

    @property
    def is_function(self) -> bool:
        return self._function is not None

    @property
    def canonical_form(self) -> str:
        """Of numbers and formulas: a text that changes whenever they do."""
        return " ".join([str(self._layout), *map(self._canonical_entry, self._entries)])

    def checked(self, t: float, x: Floats, values: Floats) -> Floats:
        """The values, if they are all finite."""
        if not np.isfinite(values).all():
            is_finite = np.isfinite(values).reshape(len(values), -1).all(1)
            first = int(is_finite.argmin())
            cause = "NaN" if np.isnan(values[first]).any() else "infinite"
            raise InputError(f"{self.key}: is {cause} at {self.place(t, x[first])}")
        return values

    def unchecked(self, t: float, x: Floats) -> Floats:
        if self._function is not None:
            return self._function(t, x)
        variables = self._variables(t, x)
        count = len(x) if self.symbols - {"t"} else 1
        rows = np.empty((len(self._entries), count))
        formulas = iter(self._formulas(variables))
        for row, entry in zip(rows, self._entries, strict=True):
            row[:] = next(formulas) if isinstance(entry, Expression) else entry(variables)
        values = self._arranged(rows.T.reshape(count, *self._layout))
        assert values is not None  # the layout was checked at the start
        return values

    def place(self, t: float, point: Floats) -> str:
        """A point and a time, as a message gives them."""
        where = [f"{name} = {value:.4g}" for name, value in zip(self._states, point, strict=True)]
        if "t" in self.symbols:
            where.append(f"t = {t:.4g}")
        return ", ".join(where)

    def _variables(self, t: float, x: Floats) -> dict[str, Floats | float]:
        return {**dict(zip(self._states, x.T, strict=True)), "t": t}

    @functools.cached_property
    def _formulas(self) -> Evaluation:
        return Expression.together([entry for entry in self._entries if isinstance(entry, Expression)])

    def _arranged(self, values: Floats) -> Floats | None:
        """Values for each point in this coefficient's shape, or None if theirs cannot stand for it."""
        if not self._shape:
            is_single = math.prod(values.shape[1:]) == 1
            return values.reshape(len(values)) if is_single else None
        n = self._shape[0] or 0
        return _as_vectors(values, n) if len(self._shape) == 1 else _as_matrices(values, n)

    def _entry(self, key: str, entry: Any) -> Entry:
        if isinstance(entry, str):
            expression = Expression(key, entry, [*self._states, "t"], self._constants)
            self.symbols |= expression.symbols
            return expression
        if symbolic.is_symbolic(entry):
            return self._symbolic_entry(key, entry)
        return functools.partial(_constant, number(key, entry))

    def _canonical_entry(self, entry: Entry) -> str:
        if isinstance(entry, Expression):
            return entry.canonical_form
        assert isinstance(entry, functools.partial)
        if entry.func is _constant:
            return float(entry({})).hex()
        used, function = entry.args
        values = [float(self._constants[name]).hex() for name in used if name in self._constants]
        return " ".join([function.canonical_form, *values])

    def _symbolic_entry(self, key: str, entry: Any) -> Entry:
        used, function = symbolic.as_function(entry)
        known = [*self._states, "t", *self._constants]
        for name in used:
            if name not in known:
                raise InputError(f"{key}: unknown symbol '{name}'; {suggest(name, known)}")
        self.symbols |= set(used) - set(self._constants)
        return functools.partial(self._evaluate_symbolic, used, function)

    def _evaluate_symbolic(self, used: list[str], function: Callable[..., Any], names: dict[str, Any]) -> Floats:
        values = {**self._constants, **names}
        return guarded(self.key, function, *(values[name] for name in used))


def _shape_for_points(shape: Shape) -> str:
    """What a function must return, as a message gives it."""
    sizes = ["k" if size is None else str(size) for size in shape]
    return f"(N, {', '.join(sizes)})" if shape else "(N,)"


def _as_vectors(values: Floats, n: int) -> Floats | None:
    """From lists, rows or columns of n."""
    given = values.shape[1:]
    is_line = math.prod(given) == n == max(given, default=1)
    return values.reshape(len(values), n) if is_line else None


def _as_matrices(values: Floats, n: int) -> Floats | None:
    """With n rows. A number is that multiple of the identity, and for one state a list is the row."""
    given = values.shape[1:]
    if not given:
        matrices = np.zeros((len(values), n, n))
        matrices[:, range(n), range(n)] = values[:, None]
        return matrices
    if 0 in given:
        return None
    if len(given) == 2 and given[0] == n:
        return values
    if len(given) == 1 and n == 1:
        return values[:, None]
    return None


def _constant(value: float, _names: dict[str, Any]) -> float:
    return value
