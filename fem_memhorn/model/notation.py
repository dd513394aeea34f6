"""The functions of expressions, and the ways in which people spell them and the operators."""

import functools
import keyword
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model.text import plain_signs
from fem_memhorn.model.wording import brief

type Operation = Callable[..., Any]


def _fold(operation: Operation, *values: Any) -> Any:
    return functools.reduce(operation, values)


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
    "min": (functools.partial(_fold, np.minimum), None),
    "max": (functools.partial(_fold, np.maximum), None),
}
RESERVED = {"t", "pi", *FUNCTIONS}
# What NumPy and SymPy call things. These are not reserved, so a state may still be called `power`.
OTHER_FUNCTIONS: dict[str, tuple[Operation, int | None]] = {
    **dict.fromkeys(("Abs", "absolute", "fabs"), FUNCTIONS["abs"]),
    **dict.fromkeys(("Min", "minimum"), FUNCTIONS["min"]),
    **dict.fromkeys(("Max", "maximum"), FUNCTIONS["max"]),
    **{name: (getattr(np, name), 1) for name in ("arcsinh", "arccosh", "arctanh", "square", "deg2rad", "radians")},
    "power": FUNCTIONS["pow"],
    "clip": (np.clip, 3),
}
MODULES = ("np", "numpy", "jnp", "math", "sp", "sym", "sympy", "ufl", "torch")
MODULE_NUMBERS = {"pi": np.pi, "e": np.e, "E": np.e, "inf": np.inf}

_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
_SYMBOLS = str.maketrans(dict.fromkeys("×·⋅∙∗", "*") | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "∞": "inf"})


def python_spelling(text: str) -> str:
    """A formula from a paper or from MATLAB, in the signs that Python's parser knows."""
    text = plain_signs(text).translate(_SYMBOLS).translate(_SUBSCRIPTS)
    text = re.sub("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: f"^{power[0].translate(_SUPERSCRIPTS)} ", text)
    text = re.sub(r"\.(?=[*/^])", "", text)
    text = re.sub(r"√\s*\(", "sqrt(", text)
    return " ".join(text.replace("^", "**").split())


def plain_name(name: str) -> str:
    """A name as it comes out of the parser."""
    return unicodedata.normalize("NFKC", name)


def new_name(key: str, name: Any) -> str:
    """The name of a state or a constant, checked."""
    if not (isinstance(name, str) and name.translate(_SUBSCRIPTS).isidentifier()):
        raise InputError(f"{key}: {brief(name)} is not a name; use letters, digits and _")
    plain = plain_name(name)
    if plain in RESERVED or keyword.iskeyword(plain):
        raise InputError(f"{key}: '{plain}' is reserved in expressions; choose another name")
    return plain
