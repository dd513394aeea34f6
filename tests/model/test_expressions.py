import math
import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_memhorn import InputError
from fem_memhorn.model.expressions import MAX_LENGTH, Expression

VALUES = {"x": 0.75, "y": -1.5, "t": 2.0}


def value(text):
    return float(Expression("key", text, list(VALUES))(dict(VALUES)))


def grow(parts):
    """Longer formulas, each with its value worked out by `math`."""
    binary = {"+": operator.add, "-": operator.sub, "*": operator.mul}
    unary = {"sin": math.sin, "tanh": math.tanh, "abs": abs, "-": operator.neg}
    return st.one_of(
        st.builds(
            lambda a, op, b: (f"({a[0]} {op} {b[0]})", binary[op](a[1], b[1])),
            parts,
            st.sampled_from(list(binary)),
            parts,
        ),
        st.builds(lambda name, a: (f"{name}({a[0]})", unary[name](a[1])), st.sampled_from(list(unary)), parts),
        st.builds(lambda a: (f"({a[0]})^2", a[1] ** 2), parts),
        st.builds(lambda a, b: (f"max({a[0]}, {b[0]})", max(a[1], b[1])), parts, parts),
    )


leaves = st.sampled_from([*VALUES.items(), ("pi", math.pi)]) | st.floats(0, 3).map(lambda v: (repr(v), v))


@given(st.recursive(leaves, grow, max_leaves=10))
def test_formulas_have_their_value(formula):
    assert value(formula[0]) == pytest.approx(formula[1], rel=1e-7, abs=1e-7)


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from([*"xyt()+-*/^<=,.[]'_1 ", "sin", "min", "lambda", "if"])).map("".join))
def test_any_text_gives_a_number_or_names_the_key(text):
    try:
        assert isinstance(value(text), float)
    except InputError as error:
        assert str(error).startswith("key: ")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -0.5625),
        ("2^3^2", 512),
        ("1 + 2*x^2", 2.125),
        ("2^-1", 0.5),
        ("1/2", 0.5),
        ("\u2212y", 1.5),
        ("0 < x < 1", 1),
        ("(x > 0) + (y < 0) - (t == 3)", 2),
        ("where(y > 0, 1, 5)", 5),
        (" x\n + 1", 1.75),
        ("-x² + 2⁻¹", -0.0625),
        ("(x + y)²·t", 1.125),
        ("t¹⁰", 1024),
        ("x.^2 .* t ./ 2.", 0.5625),
        ("np.cos(np.pi) + math.sqrt(4) × π/pi", 1),
        ("np.maximum(x, y) + Abs(y) + (x ≤ 1)", 3.25),
        ("9^9^9^9", np.inf),
        ("+".join(["x"] * 2000), 1500),
    ],
    ids=lambda case: str(case)[:20],
)
def test_precedence_and_spelling(text, expected):
    assert value(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "(lambda: 1)()",
        "[x][0]",
        "open('f')",
        "'a'",
        "sin(x, out=y)",
        "x # y",
        "np.load(x)",
        "1j",
    ],
)
def test_code_is_refused(text):
    with pytest.raises(InputError, match=r"^key: "):
        value(text)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("2(x+1)", "2*("),
        ("x(1 - x)", "x*("),
        ("(x+1)(x-1)", ")*("),
        ("x²y", "products with *"),
        ("sin²(x)", "sin(x)^2"),
        ("e^x", "exp(x)"),
        ("x(t)", "write x for x(t)"),
        ("0,5*x", "decimals with a point"),
        ("(x > 0) & (y > 0)", "(a < b)*(c < d)"),
    ],
)
def test_slips_get_their_cure(text, cure):
    with pytest.raises(InputError) as error:
        value(text)
    assert cure in str(error.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("x" + "+x" * MAX_LENGTH, "limit"), ("-" * 19_000 + "x", "deeply"), ("(" * 500 + "x" + ")" * 500, "nested")],
    ids=["long", "deep", "bracketed"],
)
def test_limits(text, cause):
    with pytest.raises(InputError, match=cause):
        value(text)


@given(st.integers(0, 2**32 - 1))
def test_formulas_that_share_parts_agree_with_python(seed):
    rng, texts = np.random.default_rng(seed), ["x", "y", "0.5"]
    for _ in range(9):
        form = rng.choice(["({} + {})", "({} - {})", "({} * {})", "tanh({} - {})", "max({}, {})"])
        texts.append(form.format(*rng.choice(texts, 2)))
    values = {"x": rng.uniform(-1, 1), "y": rng.uniform(-1, 1)}
    found = Expression.together([Expression("key", text, list(values)) for text in texts[::-1]])(values)
    assert found == [eval(text, {"tanh": np.tanh} | values) for text in texts[::-1]]
