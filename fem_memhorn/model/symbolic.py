"""SymPy's expressions. SymPy is imported only once the user has handed one in."""

from collections.abc import Callable
from typing import Any

from fem_memhorn.model.notation import plain_name


def is_symbolic(value: Any) -> bool:
    return hasattr(value, "free_symbols")


def is_python_function(value: Any) -> bool:
    """Some of SymPy's objects can be called too."""
    return callable(value) and not is_symbolic(value)


def name_of(value: Any) -> Any:
    """The name of a symbol; `q` for the dynamic symbol q(t), and `q_dot` for its rate. Anything else is kept."""
    return str(_with_plain_symbols(value)) if is_symbolic(value) else value


def as_function(expression: Any) -> tuple[list[str], Callable[..., Any]]:
    """The names in the expression, and a NumPy function of their values."""
    plain = _with_plain_symbols(expression)
    symbols = sorted(plain.free_symbols, key=str)
    return [plain_name(str(symbol)) for symbol in symbols], _Lambdified(symbols, plain)


class _Lambdified:
    """SymPy's own functions do not pickle, but their expressions do."""

    def __init__(self, symbols: list[Any], expression: Any) -> None:
        import sympy

        self._recipe = (symbols, expression)
        self._function = sympy.lambdify(symbols, expression, dummify=True)

    def __call__(self, *values: Any) -> Any:
        return self._function(*values)

    @property
    def canonical_form(self) -> str:
        import sympy

        _, expression = self._recipe
        return str(sympy.srepr(expression))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Lambdified, self._recipe


def _with_plain_symbols(expression: Any) -> Any:
    import sympy
    from sympy.core.function import AppliedUndef

    expression = expression.doit()
    dynamic = [part for part in expression.atoms(AppliedUndef) if list(map(str, part.args)) == ["t"]]
    symbols = {part: sympy.Symbol(part.name) for part in dynamic}
    for rate in expression.atoms(sympy.Derivative):
        if rate.expr in dynamic:
            dots = "d" * rate.derivative_count + "ot"  # dot, ddot, ...
            symbols[rate] = sympy.Symbol(f"{rate.expr.name}_{dots}")
    return expression.xreplace(symbols)
