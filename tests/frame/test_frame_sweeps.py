"""The differences on a moving frame, against closed forms and against their own derivatives."""

import contextlib

import numpy as np
import pytest
from helpers import fitted_rate, problem
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import fem_memhorn as fm
from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.motion import Motion
from fem_memhorn.frame.operator.operator import Operator
from fem_memhorn.frame.operator.terms import Dynamics
from fem_memhorn.geometry.lattice import Lattice
from fem_memhorn.geometry.quadratic import Quadratic
from fem_memhorn.geometry.space import Space
from fem_memhorn.stepping.sweeps import Sweeps, stage_times
from fem_memhorn.survey.ends import space_of
from fem_memhorn.survey.jumps import Jumps
from fem_memhorn.survey.quadrature import find_quadrature

INF = np.inf


def moving_lattice(space, count, t):
    """Graded, and where no wall holds it, drifting, swelling and shearing."""
    n, free = len(space.low), space.free
    shear, axes = np.eye(n), []
    shear[-1, 0] += 0.3 * t * (n > 1 and free[0] and free[-1])
    for k in range(n):
        s = np.linspace(0, 1, count, endpoint=not space.periodic[k])
        s = s + 0.04 * (1 + t) * np.sin(2 * np.pi * s)
        axes.append((3 + t) * (2 * s - 1) if free[k] else (space.high[k] - space.low[k]) * s)
    return Lattice(np.where(free, 0.5 * t, space.low), shear, axes, space.periods)


@contextlib.contextmanager
def sweeps_for(case, count, steps):
    """With the first and the last layer, and the reference on each."""
    space, knots = space_of(case), np.linspace(0, 1, 21)
    references = [Quadratic(t, 0.2 * t * space.free, 0.1 * np.diag(space.free * 1.0)) for t in knots]
    frame = Frame.of(knots, [moving_lattice(space, count, t) for t in knots], references)
    times = np.r_[np.linspace(0, 1 - 1e-4, steps), 1]
    operator = Operator(MPI.COMM_SELF, Dynamics(case, space, 1.0, Jumps()), frame, stage_times(times), None)
    sweeps = Sweeps(operator, times, None, {}, 1e-13, euler=False)
    try:
        yield sweeps, *((lattice, part(lattice.coordinates)) for lattice, part in map(Motion(frame).at, (0, 1)))
    finally:
        sweeps.close()


def manufactured(box, periodic):
    """A problem with every term and singular noise, whose state cost makes a chosen S solve the backward equation."""
    import sympy

    t, x, y = sympy.symbols("t x y")
    value = sympy.exp(-t) * sympy.cos(x) * sympy.exp(-(y**2)) / 2 - y**2 / 20
    drift = sympy.Matrix([y * sympy.cos(t) / 2, -sympy.sin(x) - y])
    g, sigma = sympy.Matrix([0.2, 1 + sympy.cos(x) / 4]), sympy.Matrix([0.3, 0.8 + t * sympy.sin(x) / 5])
    slope = sympy.Matrix([value.diff(x), value.diff(y)])
    spread = (sigma * sigma.T * sympy.hessian(value, (x, y))).trace()
    cost = value.diff(t) + drift.dot(slope) + g.dot(slope) ** 2 / 2 + spread / 2
    exact = sympy.lambdify([t, x, y], value)
    case = problem(drift=drift, input=g, noise=sigma, state_cost=cost, domain=fm.Box(box, periodic=periodic))
    return case, lambda t, lattice: exact(t, *lattice.points.T)


def backward_error(count, steps):
    case, exact = manufactured([[-np.pi, np.pi], [-INF, INF]], ["x"])
    with sweeps_for(case, count, steps) as (sweeps, (first, before), (last, after)):
        found = before + sweeps.backward(exact(1, last) - after, 1e-11)
    weights = np.exp(-2 * first.points[:, 1] ** 2) * first.volumes  # the open ends have no true condition
    return np.sqrt((found - exact(0, first)) ** 2 @ weights / weights.sum())


def test_backward_sweep_is_of_high_order_in_space():
    counts = np.array([12, 16, 22])
    errors = [backward_error(count, 60) for count in counts]
    assert fitted_rate(1 / counts, errors) > 4
    assert errors[-1] < 1e-3


def test_backward_sweep_is_second_order_in_time():
    errors = [backward_error(64, steps + 1) for steps in (4, 8)]
    assert fitted_rate([2, 1], errors) > 1.8
    assert errors[-1] < 2e-3


def test_forward_sweep_carries_a_gaussian_under_singular_noise():
    """With S = 0 a damped cart's covariance is known."""
    from scipy.linalg import expm

    a, noise = np.array([[0, 1], [-1, -1.0]]), np.array([[0], [0.7]])
    case = problem(drift=["y", "-x - y"], input=[[0], [1]], noise=noise, domain=None)
    blocks = expm(np.block([[-a, noise @ noise.T], [0 * a, a.T]]))
    flow = blocks[2:, 2:].T
    exact = problem(target=fm.Gaussian(flow @ [0.5, 0], 0.3 * flow @ flow.T + flow @ blocks[:2, 2:])).target
    with sweeps_for(case, 44, 30) as (sweeps, (first, _), (last, after)):
        sweeps.backward(-after, 1e-10)
        reached = sweeps.forward(problem(initial=fm.Gaussian([0.5, 0], 0.3)).initial(first.points) * first.volumes)
    assert abs(reached - exact(last.points) * last.volumes).sum() < 4e-3


ROUGH = {
    "whole space": {"domain": None, "drift": ["y", "-x^3/9"], "input": [[0], [1]], "noise": [[0.2], [0.5]]},
    "limits": {"domain": None, "input": [["cos(y)", 0], ["sin(y)", 1]], "input_limits": [[-0.3, 0.8], [0.1, INF]]},
    "ring and walls": {"domain": fm.Box([[0, 3], [-1, 1]], periodic="x"), "noise": [[0.3], ["0.5 + y/9"]]},
    "silent wall": {"domain": fm.Box([[-1, 1], [-INF, INF]]), "drift": ["y", 0], "noise": [[0], [0.6]]},
}


@pytest.mark.parametrize("name", ROUGH)
def test_forward_sweep_is_the_adjoint_and_conserves_mass(name, monkeypatch):
    """The slopes beyond the open ends count as given, so they stay those of the first sweep."""
    case, rng = problem(**ROUGH[name]), np.random.default_rng(0)
    with sweeps_for(case, 12, 6) as (sweeps, _, (last, _)):
        terminal = np.sin(2 * np.pi * last.points[:, 0] / 3 + last.points[:, 1])
        change, mass = rng.normal(size=len(terminal)), rng.random(len(terminal))
        operator, closures = sweeps.operator, {}

        def as_at_first(stage, guess, before):
            found = Operator.equation_near(operator, stage, guess, before)
            return operator.equation(stage, closures.setdefault(stage.row, found.closure))

        monkeypatch.setattr(operator, "equation_near", as_at_first)
        sweeps.backward(terminal, 1e-13)
        up, down = (sweeps.backward(terminal + size * change, 1e-13) for size in (1e-6, -1e-6))
        sweeps.backward(terminal, 1e-13)
        assert sweeps.forward(mass) @ change == pytest.approx(mass @ (up - down) / 2e-6, rel=1e-5)
        totals = [sweeps.masses[k].sum() for k in range(7)]
    assert totals == pytest.approx([mass.sum()] * 7, rel=1e-12)


@given(st.integers(1, 4), st.integers(0, 1000))
def test_interpolation_is_exact_for_cubics_on_a_sheared_graded_lattice(n, seed):
    rng = np.random.default_rng(seed)
    axes = [np.cumsum(rng.uniform(0.5, 1, 6)) for _ in range(n)]
    lattice = Lattice(rng.normal(size=n), np.eye(n) + np.tril(rng.normal(size=(n, n)), -1), axes, np.zeros(n))
    x, direction = lattice.in_cells(rng.integers(6**n, size=20), rng.random((20, n))), rng.normal(size=n)
    assert lattice.interpolate((lattice.points @ direction) ** 3, x) == pytest.approx((x @ direction) ** 3, abs=1e-7)
    assert not lattice.interpolate(np.ones(6**n), x + 100).any()


@given(st.integers(0, 1000))
def test_a_step_in_a_box_stays_inside_and_wraps(seed):
    rng = np.random.default_rng(seed)
    space = Space(np.array([0, -1, 2, -INF]), np.array([1, 1, INF, INF]), np.array([True, False, False, False]))
    x, steps = space.fold(rng.normal(size=(50, 4))), rng.normal(size=(50, 4))
    ends = space.move(x, steps, np.diag([1, 1, 0, 1.0])[None])
    assert space.contains(ends).all() and ((ends[:, 0] >= 0) & (ends[:, 0] <= 1)).all()
    assert space.offsets(ends, x + steps)[:, [0, 3]] == pytest.approx(0, abs=1e-12)
    assert ends[:, 2] == pytest.approx(np.maximum(x[:, 2] + steps[:, 2], 2))  # it slides, and does not bounce


@pytest.mark.parametrize(("centre", "width"), [((0, 0), (1, 1)), ((300, -2e-7), (4, 1e-8)), ((5, 5), (0.02, 0.02))])
def test_a_formula_is_found_at_any_scale(centre, width):
    terms = [f"(({name} - {at})/{size})^2" for name, at, size in zip("xy", centre, width, strict=True)]
    case = problem(domain=None, initial=f"exp(-({' + '.join(terms)})/2)")
    quadrature = find_quadrature(case.initial, space_of(case))
    assert (quadrature.mean - centre) / width == pytest.approx(0, abs=0.01)
    assert np.sqrt(quadrature.covariance.diagonal()) == pytest.approx(width, rel=0.01)
    assert not quadrature.has_jumps


@pytest.mark.parametrize("pull", ["1", "(1 + t)"])
def test_a_still_frame_follows_coefficients_that_change_in_time(pull):
    """S = a(t) x with no input has a′ = pull · a."""
    case = problem(drift=[f"-{pull}*x", "-y"], input=[[0], [1]], noise=0.3, state_cost=0, domain=None)
    space, knots = space_of(case), np.linspace(0, 1, 5)
    lattice = Lattice(np.zeros(2), np.eye(2), [np.linspace(-4, 4, 33)] * 2, space.periods)
    frame = Frame.of(knots, [lattice] * 5, [Quadratic(0.0, np.zeros(2), np.zeros((2, 2)))] * 5)
    times = np.r_[np.linspace(0, 1 - 1e-4, 60), 1]
    operator = Operator(MPI.COMM_SELF, Dynamics(case, space, 1.0, Jumps()), frame, stage_times(times), None)
    with contextlib.closing(Sweeps(operator, times, None, {}, 1e-13, euler=False)) as sweeps:
        found = sweeps.backward(lattice.points[:, 0], 1e-11)
    inner = abs(lattice.points).max(1) < 2
    assert frame.is_still
    assert found[inner] == pytest.approx(np.exp(-1 if pull == "1" else -1.5) * lattice.points[inner, 0], abs=1e-4)
