"""Constants, shorthands, SymPy and Python functions, as people write them."""

import math

import numpy as np
import pytest
import sympy
from helpers import SMALL, edited, problem
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sympy.physics.mechanics import dynamicsymbols

import fem_memhorn as fm
from fem_memhorn.model.coefficients import Coefficient

X = np.random.default_rng(0).uniform(-1, 1, (40, 2))
A = np.array([[0, 1], [-2, -0.5]])
EVERYWHERE = """
states = ["x", "v"]
horizon = [0, "pi/k"]
drift = ["v", "-k*x"]
input = "k"
noise = "sqrt(k)"
state_cost = "L*x²"
control_weight = "1/k"
[constants]
L = "2*k"
k = 2
[domain]
box = [["-L", "L"], ["-pi", "pi"]]
holes = [{ center = ["L/2", 0], radius = "k/10" }]
[initial]
gaussians = [{ mean = ["-k", 0], covariance = [["k/10", 0], [0, "0.1^2"]], weight = "1/3" }]
[target]
expression = "exp(-k*x^2)"
penalty = "10*L"
floor = "10^-L"
[solver]
steps = "10*k"
mesh_size = ["L/40", 0.2]
"""

pytestmark = pytest.mark.filterwarnings("ignore:.*once for each point")


def test_any_number_in_a_file_may_be_a_constant_expression(tmp_path):
    (tmp_path / "a.toml").write_text(EVERYWHERE)
    case, settings = fm.load_problem(tmp_path / "a.toml")
    assert case.horizon == (0, np.pi / 2) and (case.penalty, case.floor) == (40, pytest.approx(1e-4))
    assert case.drift(0, X) == pytest.approx(X @ [[0, -2], [1, 0]])
    assert case.state_cost(0, X) == pytest.approx(4 * X[:, 0] ** 2)
    assert case.authority(0, X) == pytest.approx(8 * np.eye(2)[None]) and case.input.symbols == set()
    assert case.diffusion(0, X) == pytest.approx(2 * np.eye(2)[None])
    assert case.domain.bounds.tolist() == [[-4, 4], [-np.pi, np.pi]]
    assert (list(case.domain.holes[0].center), case.domain.holes[0].radius) == ([2, 0], 0.2)
    assert case.initial(X) == pytest.approx(multivariate_normal([-2, 0], [0.2, 0.01]).pdf(X))
    assert case.target(X) == pytest.approx(np.exp(-2 * X[:, 0] ** 2))
    assert (settings.steps, settings.mesh_size) == (20, [0.1, 0.2])


def test_one_box_serves_problems_with_different_constants():
    box = fm.Box([["-L", "L"], [-sympy.pi, sympy.Symbol("L")]])
    for half in (1, 3):
        assert problem(domain=box, constants={"L": half}).domain.bounds.tolist() == [[-half, half], [-np.pi, half]]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"constants": {"a": "b", "b": "2*a"}}, "constants: .* circle"),
        ({"constants": {"x": 1}}, "'x' is also a state"),
        ({"constants": {"lambda": 1}}, "reserved"),
        ({"constants": {"a": "2*x"}}, "constants.a: .* unknown symbol 'x'"),
        ({"constants": {"a": [1, 2]}}, "constants.a: expected a number"),
        ({"constants": {"a": "log(-1)"}}, "constants.a: expected a number"),
        ({"constants": {"mass": 1}, "drift": ["x/mas", 0]}, "did you mean 'mass'"),
        ({"domain": fm.Box([[0, "L"], [0, 1]])}, "domain.box: .* unknown symbol 'L'"),
        ({"noise": [0.3, 0.4]}, "noise: expected a matrix with 2 rows"),
    ],
)
def test_faults_in_constants(changes, cause):
    with pytest.raises(fm.InputError, match=cause):
        problem(**changes)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[0, 1]\n", "[0, 2*pi]\n", "in quotes"),
        ("state_cost", "[constants]\nk = 1\nstate_cost", "constants.state_cost: .* above the first table"),
    ],
)
def test_slips_in_a_file_get_their_cure(tmp_path, old, new, cause):
    with pytest.raises(fm.InputError, match=cause):
        fm.load_problem(edited(tmp_path, old, new))


@pytest.mark.parametrize("quote", ['"', "'", '"""'])
def test_dashes_are_cleaned_everywhere_but_in_file_names(tmp_path, quote):
    name = "run 1\u20132\u00a0#3.csv"
    np.savetxt(tmp_path / name, X)
    text = "# it's a test\n" + SMALL.read_text().replace("-", "\u2212")
    start = "gaussians = [{ mean = [0.3, 0], covariance = 0.08 }]"
    (tmp_path / "a.toml").write_text(text.replace(start, f"samples = {quote}{name}{quote}"))
    case, _ = fm.load_problem(tmp_path / "a.toml")
    assert (case.initial.points == X).all() and case.domain.bounds[0, 0] == -1.5


def test_dynamic_symbols_and_small_matrices_from_sympy():
    q, k = dynamicsymbols("q"), sympy.Symbol("k")
    state = sympy.Matrix([q, q.diff()])
    drift = [q.diff(), sympy.Matrix([[-k, 0]]) * state]
    case = problem(states=state, drift=drift, state_cost=state.T * state, noise=k, constants={k: sympy.Rational(1, 2)})
    assert case.states == ["q", "q_dot"] and case.drift.symbols == {"q", "q_dot"}
    assert case.drift(0, X) == pytest.approx(X @ [[0, -0.5], [1, 0]])
    assert case.state_cost(0, X) == pytest.approx((X**2).sum(1))
    assert (case.noise(0, X) == 0.5 * np.eye(2)).all()


@pytest.mark.parametrize("value", ["2*x", ["2*x"], [["2*x"]], lambda t, x: 2 * x, lambda t, x: 2 * x[:, 0]])
@pytest.mark.parametrize("shape", [(), (1,), (1, None)])
def test_one_state_needs_no_brackets(value, shape):
    values = Coefficient("key", value, ["x"], shape)(0, X[:, :1])
    assert values.shape == (len(X), *[1] * len(shape)) and (values.ravel() == 2 * X[:, 0]).all()


# The shape, a function for one point, and its twin for many.
TWINS = [
    ((), lambda t, x: np.sum(x**2), lambda x: (x**2).sum(1)),
    ((), lambda t, x: x[0] ** 2 + x[1], lambda x: x[:, 0] ** 2 + x[:, 1]),
    ((), lambda t, x: x @ A @ x, lambda x: np.vecdot(x @ A, x)),
    ((), lambda t, x: math.hypot(*x), lambda x: np.hypot(*x.T)),
    ((), lambda t, x: 5.0 if np.linalg.norm(x - X[0]) < 1e-3 else 0.0, lambda x: 5.0 * (x == X[0]).all(1)),
    ((), lambda t, x: np.sum(x[:, 0] ** 2), lambda x: x[:, 0] ** 2),
    ((), lambda t, x: multivariate_normal([0, 0]).pdf(x), lambda x: np.exp(-(x**2).sum(1) / 2) / (2 * np.pi)),
    ((2,), lambda t, x: A @ x, lambda x: x @ A.T),
    ((2,), lambda t, x: [x[1], -x[0]], lambda x: x @ [[0, -1], [1, 0]]),
    ((2,), lambda t, x: x[0] * np.array([1, 2]), lambda x: x[:, :1] * [1, 2]),
    ((2, None), lambda t, x: np.diag(1 + x**2), lambda x: (1 + x**2)[:, None] * np.eye(2)),
    ((2, None), lambda t, x: np.outer(x, x), lambda x: x[:, None] * x[:, :, None]),
    ((2, None), lambda t, x: np.linalg.norm(x) * A, lambda x: np.hypot(*x.T)[:, None, None] * A),
]


@given(st.sampled_from(TWINS), st.lists(st.sampled_from([0, 1, 2, 3, 7, 40]), min_size=1, max_size=3))
def test_a_function_for_one_point_gives_what_its_twin_for_many_does(twins, counts):
    shape, one, many = twins
    coefficient = Coefficient("key", one, ["x", "y"], shape)
    for count in counts:
        assert coefficient(0, X[:count]) == pytest.approx(many(X[:count]))


def test_a_function_may_turn_to_one_point_later_and_says_that_it_is_slow():
    cost = problem(state_cost=lambda t, x: 0 if t < 0.5 else np.sum(x**2)).state_cost
    assert cost(0, X).tolist() == [0]
    with pytest.warns(UserWarning, match="state_cost: .* once for each point"):
        assert cost(1, X) == pytest.approx((X**2).sum(1))


@pytest.mark.parametrize("noise", [lambda t, x: t * np.eye(2), lambda t, x: t * np.eye(len(x.T)), lambda t, x: t])
def test_a_function_that_ignores_the_points_is_a_constant(noise):
    assert problem(noise=noise).noise(3, X).tolist() == [[[3, 0], [0, 3]]]


@pytest.mark.parametrize(
    "drift",
    [lambda t, x: x / np.linalg.norm(x), lambda t, x: x - x.mean(0), lambda t, x: x[::-1], lambda t, x: x * x[0]],
)
def test_a_function_that_mixes_the_points_is_refused_with_the_fix(drift):
    with pytest.raises(fm.InputError, match=r"drift: .* other points .* axis=1"):
        problem(drift=drift).drift(0, X)
