"""Arithmetic expressions in the states and time. They are parsed, never executed."""

import ast
import functools
import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model.canonical import formula_digest
from fem_memhorn.model.evaluation import Evaluation, Program
from fem_memhorn.model.notation import FUNCTIONS, MODULE_NUMBERS, MODULES, OTHER_FUNCTIONS, Operation, python_spelling
from fem_memhorn.model.wording import brief, suggest
from fem_memhorn.runtime.arrays import Floats

MAX_LENGTH = 20_000

type Constants = Mapping[str, float]

NO_CONSTANTS: Constants = MappingProxyType({})
_NUMBERS = {"pi": np.pi, "π": np.pi, "inf": np.inf}


class UnknownName(InputError):
    """A name that is neither a variable nor one of the constants given."""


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

    def __init__(self, key: str, text: str, variables: Sequence[str], constants: Constants = NO_CONSTANTS) -> None:
        self._key = key
        self._text = text
        self._variables = list(variables)
        self._constants = {**_NUMBERS, **constants}
        self._program: Program = []
        pending = [self._parse()]
        while pending:
            pending.extend(self._emit(pending.pop()))
        self._program.reverse()
        self.symbols = {step for step in self._program if isinstance(step, str)}

    def __call__(self, values: Mapping[str, Any]) -> Floats:
        return np.asarray(self._evaluation(values)[0], float)

    @property
    def canonical_form(self) -> str:
        if not self.symbols:
            return float(self({})).hex()
        return formula_digest(self._parse(), self._meaning)

    @staticmethod
    def together(expressions: "Sequence[Expression]") -> Evaluation:
        return Evaluation([expression._program for expression in expressions])

    @functools.cached_property
    def _evaluation(self) -> Evaluation:
        return self.together([self])

    def _error(self, cause: str, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{self._key}: in {brief(self._text)}: {cause}")

    def _parse(self) -> ast.expr:
        if len(self._text) > MAX_LENGTH:
            raise self._error(f"the expression is longer than the limit of {MAX_LENGTH:,} characters")
        if "#" in self._text:
            raise self._error("'#' is not allowed in an expression")
        source = python_spelling(self._text)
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
            case ast.Constant(int(value) | float(value)) if not isinstance(value, bool):
                self._program.append(self._float(value))
                return []
            case ast.Name(name):
                self._program.append(self._meaning(name))
                return []
            case ast.Attribute(ast.Name(module), name) if module in MODULES and name in MODULE_NUMBERS:
                self._program.append(MODULE_NUMBERS[name])
                return []
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                operation = _OPERATORS[type(op)]
                operands = [operand]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                operation = _OPERATORS[type(op)]
                operands = [left, right]
            case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                operation = functools.partial(_chain, [_COMPARISONS[type(op)] for op in ops])
                operands = [left, *rest]
            case ast.Call(callee, operands, []):
                operation = self._function(callee, operands)
            case ast.BoolOp() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                raise self._error("join conditions as (a < b)*(c < d) for 'and', and max(a < b, c < d) for 'or'")
            case ast.Tuple():
                raise self._error("a comma stands outside any function; write decimals with a point")
            case _:
                raise self._error("only numbers, names, + - * / ^, comparisons and functions are allowed")
        self._program.append((operation, len(operands)))
        return operands

    def _float(self, value: float) -> float:
        try:
            return float(value)
        except OverflowError:
            raise self._error("a number is too large") from None

    def _meaning(self, name: str) -> float | str:
        if name in self._variables:
            return name
        if name in self._constants:
            return self._constants[name]
        if name in FUNCTIONS:
            raise self._error(f"{name} is a function; write {name}(x), and {name}(x)^2 for its square")
        users_constants = [constant for constant in self._constants if constant not in _NUMBERS]
        known = [*self._variables, *users_constants, "pi"]
        hint = "write exp(x) for e^x" if name == "e" else suggest(name, known)
        raise self._error(f"unknown symbol '{name}'; {hint} (a named number goes in [constants])", UnknownName)

    def _function(self, callee: ast.expr, operands: list[ast.expr]) -> Operation:
        name = self._function_name(callee, operands)
        if name not in FUNCTIONS and name not in OTHER_FUNCTIONS:
            raise self._error(f"unknown function '{name}'; {suggest(name, FUNCTIONS)}")
        function, arity = FUNCTIONS.get(name) or OTHER_FUNCTIONS[name]
        given = len(operands)
        fits = given >= 2 if arity is None else given == arity
        if not fits:
            raise self._error(f"{name} takes {arity or 'two or more'} argument(s), got {given}")
        return function

    def _function_name(self, callee: ast.expr, operands: list[ast.expr]) -> str:
        """What stands before a bracket, unless it is a factor that lacks its *."""
        match callee:
            case ast.Name(name) if name in OTHER_FUNCTIONS or name not in {*self._variables, *self._constants}:
                return name
            case ast.Attribute(ast.Name(module), name) if module in MODULES:
                return name
            case ast.Attribute():
                raise self._error("functions are called by their plain names, as in sin(x)")
            case ast.Name(name) if [getattr(operand, "id", None) for operand in operands] == ["t"]:
                raise self._error(f"write {name} for {name}(t), or {name}*(t) for a product")
            case ast.Name(factor) | ast.Constant(factor):
                raise self._error(f"to multiply, write {factor!s}*(...); a power of a function is sin(x)^2")
            case _:
                raise self._error("to multiply, write * before the bracket, as in (x + 1)*(x - 1)")
