"""Arithmetic expressions in the states and time. They are parsed, never executed."""

import ast
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.model.checks import brief, number, suggest
from fem_memhorn.model.text import plain_signs

MAX_LENGTH = 20_000

type Operation = Callable[..., Any]

_SAME_IN_NUMPY = (
    "sin cos tan asin acos atan arcsin arccos arctan sinh cosh tanh asinh acosh atanh "
    "exp expm1 log log2 log10 log1p sqrt cbrt abs sign floor ceil"
)
# name -> (function, number of arguments; None for two or more)
FUNCTIONS: dict[str, tuple[Operation, int | None]] = {
    **{name: (getattr(np, name), 1) for name in _SAME_IN_NUMPY.split()},
    "ln": (np.log, 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "pow": (np.power, 2),
    "mod": (np.mod, 2),
    "where": (np.where, 3),
    "min": (lambda *values: functools.reduce(np.minimum, values), None),
    "max": (lambda *values: functools.reduce(np.maximum, values), None),
}
RESERVED = {"t", "pi", *FUNCTIONS}


def _power(base: Any, exponent: Any) -> Any:
    # NumPy's general power is some fifty times slower than multiplying.
    if np.ndim(exponent) == 0 and exponent in (2, 3, 4, 5):
        return functools.reduce(np.multiply, [base] * int(exponent))
    return np.power(base, exponent)


_OPERATORS: dict[type, Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: _power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Operation] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


def _chain(tests: list[Operation], *values: Any) -> Any:
    """`a < b < c` as 1.0 or 0.0, so that comparisons can be added and subtracted."""
    results = [test(a, b) for test, a, b in zip(tests, values, values[1:], strict=False)]
    return 1.0 * functools.reduce(np.logical_and, results)


class Expression:
    """A formula held as a list of stack operations, so that its length meets no recursion limit."""

    def __init__(self, key: str, text: str, variables: Sequence[str]) -> None:
        self._key, self._text, self._variables = key, text, list(variables)
        self._program: list[float | str | tuple[Operation, int]] = []
        pending = [self._parse()]
        while pending:
            pending.extend(self._emit(pending.pop()))
        self._program.reverse()
        self.symbols = {step for step in self._program if isinstance(step, str)}

    def __call__(self, values: dict[str, Any]) -> Floats:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self._program:
                if isinstance(step, tuple):
                    operation, arity = step
                    stack[-arity:] = [operation(*stack[-arity:])]
                else:
                    stack.append(values[step] if isinstance(step, str) else step)
        return np.asarray(stack[0], float)

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._key}: in {brief(self._text)}: {cause}")

    def _parse(self) -> ast.expr:
        if len(self._text) > MAX_LENGTH:
            raise self._error(f"the expression is longer than the limit of {MAX_LENGTH:,} characters")
        if "#" in self._text:
            raise self._error("'#' is not allowed in an expression")
        source = " ".join(plain_signs(self._text).replace("^", "**").split())
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._error("the expression is nested too deeply") from None
        except (SyntaxError, ValueError) as error:
            cause = str(getattr(error, "msg", error)).split(".")[0]
            raise self._error(f"{cause}; write products with * and decimals with a point") from None

    def _emit(self, node: ast.expr) -> list[ast.expr]:
        """Append the node's own operation and return its operands."""
        match node:
            case ast.Constant(value) if type(value) in (int, float):
                self._program.append(number(self._key, value))
                return []
            case ast.Name("pi"):
                self._program.append(np.pi)
                return []
            case ast.Name(name) if name in self._variables:
                self._program.append(name)
                return []
            case ast.Name(name):
                raise self._error(f"unknown symbol '{name}'; {suggest(name, [*self._variables, 'pi'])}")
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                operation, operands = _OPERATORS[type(op)], [operand]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                operation, operands = _OPERATORS[type(op)], [left, right]
            case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                operation = functools.partial(_chain, [_COMPARISONS[type(op)] for op in ops])
                operands = [left, *rest]
            case ast.Call(ast.Name(name), operands, []):
                operation = self._function(name, len(operands))
            case _:
                raise self._error("only numbers, names, + - * / ^, comparisons and functions are allowed")
        self._program.append((operation, len(operands)))
        return operands

    def _function(self, name: str, given: int) -> Operation:
        if name not in FUNCTIONS:
            raise self._error(f"unknown function '{name}'; {suggest(name, FUNCTIONS)}")
        function, arity = FUNCTIONS[name]
        if given < 2 if arity is None else given != arity:
            raise self._error(f"{name} takes {arity or 'two or more'} argument(s), got {given}")
        return function
