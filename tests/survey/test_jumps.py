"""Jumps in the state: finding them, taking means across them, and the costs of problems that have them."""

import numpy as np
import pytest
from helpers import in_ci, problem, sketch, solve, unflown
from hopf_cole import romberg, values
from scipy.stats import norm

import fem_memhorn as fm
from fem_memhorn.frame.geometry.cells import BoxCells
from fem_memhorn.geometry.lattice import Lattice
from fem_memhorn.geometry.spacing import lattice_volumes
from fem_memhorn.mesh.geometry.cells import HatCells
from fem_memhorn.mesh.geometry.mesh import lattice_simplices
from fem_memhorn.survey.jumps import Jumps, Segments, find_jumps
from fem_memhorn.survey.means import coefficient_means, cost_means

AXES = [np.linspace(-1, 1, 21), np.linspace(-1, 1, 15)]
NODES, VOLUMES = np.arange(21 * 15), lattice_volumes(AXES).ravel()
BOXES = BoxCells(Lattice(np.zeros(2), np.eye(2), AXES, np.zeros(2)), NODES, lambda x: x)
HATS = HatCells(lattice_simplices(AXES), NODES)
MILD = {"drift": "0", "input": "1", "noise": "0.6", "state_cost": "0", "terminal_cost": "(x - 0.5)**2"}


def edges_of(**changes):
    starts, sides = np.random.default_rng(0).normal(size=(2, 300, 2))
    along = [Segments(t, starts, sides) for t in (0.1, 0.9)]
    return find_jumps(problem(**changes), along, along[1:2], lambda x: x)


def direct_cost(entries, cells):
    """Of one state between walls at ±2, by explicit central differences on S. Edges lie between the nodes."""
    h = 4 / cells
    x, steps = np.arange(-2 + h / 2, 2, h), round(1.25 / h**2)
    f, g, sigma, q, cost = (values(entries[key], x) for key in MILD)
    for _ in range(steps):
        rises = np.diff(cost, prepend=cost[0], append=cost[-1]) / h
        slope = (rises[1:] + rises[:-1]) / 2
        cost = cost + (q + f * slope - (g * slope) ** 2 / 2 + sigma**2 / 2 * np.diff(rises) / h) / steps
    return np.average(cost, weights=np.exp(-(x**2) / 0.2))


def along_x(entries, states):
    """A second state, which costs nothing, makes it a problem for a mesh."""
    matrices = {key: [row[:states] for row in ([entries[key], 0], [0, 0.6])[:states]] for key in ("input", "noise")}
    return fm.Problem(
        **entries | matrices | {"drift": [entries["drift"], 0][:states]},
        states=["x", "y"][:states],
        horizon=[0, 1],
        initial=fm.Gaussian([0] * states, 0.1),
        domain=fm.Box([[-2, 2], [-1, 1]][:states]),
    )


@pytest.mark.parametrize(
    "key, value",
    [
        ("terminal_cost", "10*x^2 + 0.5*(x > 0.3)"),
        ("terminal_cost", lambda x: 1.0 * (np.hypot(*x.T) > 0.5)),
        ("state_cost", "(t > 0.5)*(y > 1)"),
        ("drift", ["100*x", "0.01*sign(y)"]),
        ("input", "1 + (x < y)"),
        ("noise", lambda t, x: 1.0 + (x[:, 0] > 0)),
    ],
)
def test_an_edge_is_found_in_each_coefficient(key, value):
    assert edges_of(**{key: value}) == Jumps(frozenset([key]), frozenset([key] * (key == "state_cost")))


@pytest.mark.parametrize(
    "name, value, jumps",
    [
        ("cost", "rho*(x > 0.3)", True),
        ("cost", "rho > 0.2", True),
        ("cost", "log(rho) + rho^2 + max(rho - 1, 0)", False),
        ("pair_cost", "hypot(x - x_other, y - y_other) < 0.1", True),
        ("pair_cost", "x_other > 0", True),
        ("pair_cost", "abs(x - x_other) + exp(-(y - y_other)^2/0.01)", False),
        ("pair_drift", lambda t, x, other: (t > 0.5) * np.sign(other - x), True),
    ],
)
def test_an_edge_is_found_in_each_term_of_a_crowd(name, value, jumps):
    assert (f"crowd.{name}" in edges_of(crowd=fm.Crowd(**{name: value}))) == jumps


@pytest.mark.parametrize("cost", ["abs(x)", "tanh(100*x)", "exp(5*x)", "sqrt(abs(x))", "(t > 0.5)*x^2"])
def test_a_kink_or_a_steep_slope_is_no_edge(cost):
    assert not edges_of(state_cost=cost, terminal_cost=cost)


@pytest.mark.parametrize("cells", [BOXES, HATS])
@pytest.mark.parametrize("cost, area", [("x > 0.3", 1.4), ("x > 0.345", 1.31), ("hypot(x, y) < 0.5", np.pi / 4)])
def test_means_keep_the_integral(cells, cost, area):
    case = problem(state_cost=cost)
    means = coefficient_means(case, Jumps(frozenset(["state_cost"])), case.state_cost, 0, cells)
    assert means @ VOLUMES == pytest.approx(area, abs=3e-3)


@pytest.mark.parametrize("cells", [BOXES, HATS])
def test_a_terminal_cost_is_averaged_as_phi_where_an_input_acts_across_its_edge(cells):
    steered = problem(terminal_cost="5000*(x > 0.32)", input=[[1], [0]], noise=0.5)
    assert np.exp(-cost_means(steered, steered.conditions[-1], 0.25, cells) / 0.25) @ VOLUMES == pytest.approx(
        2.64, abs=3e-3
    )
    unsteered = problem(terminal_cost="y > 0.32", input=[[1], [0]], noise=0.5)
    assert cost_means(unsteered, unsteered.conditions[-1], 0.25, cells) @ VOLUMES == pytest.approx(1.36, abs=3e-3)


@in_ci
@pytest.mark.parametrize("states", [1, 2])
@pytest.mark.parametrize(
    "change",
    [
        {"drift": "1.5*(x < 0.2) - 1"},
        {"noise": "0.4 + 0.4*(x > 0.3)"},
        {"state_cost": "2*(abs(x - 0.3) < 0.2)"},
        {"input": "0.5 + (x > 0.1)"},
    ],
)
def test_the_estimate_covers_the_error_at_an_edge(change, states):
    exact = romberg([direct_cost(MILD | change, cells) for cells in (160, 320)])
    with unflown():
        solution = solve(along_x(MILD | change, states), fm.Settings())
    assert abs(solution.cost / exact - 1) <= solution.summary["cost_error_estimate"] <= 0.005


@in_ci
@pytest.mark.parametrize("states", [1, 2])
def test_the_estimate_covers_the_error_at_an_edge_in_a_crowds_cost(states):
    cost = "2*(abs(x - 0.3) < 0.2)"
    exact = romberg([direct_cost(MILD | {"state_cost": cost}, cells) for cells in (160, 320)])
    with unflown():
        solution = solve(along_x(MILD | {"crowd": fm.Crowd(f"{cost} + 0*rho")}, states), fm.Settings())
    assert abs(solution.cost / exact - 1) <= solution.summary["cost_error_estimate"] <= 0.005


@in_ci
@pytest.mark.parametrize("states, height", [(1, 0.3), (1, 8), (1, 300), (2, 2)])
@pytest.mark.filterwarnings("ignore:.*touch the outer walls")
def test_the_estimate_covers_the_error_at_a_step_in_the_terminal_cost(states, height):
    x = np.linspace(-2, 2, 2001)
    images = norm.cdf(0.2, x, 0.6) + norm.sf(3.8, x, 0.6)  # the wall at 2 sends some back
    exact = -0.36 * np.average(np.log(images + (1 - images) * np.exp(-height / 0.36)), weights=np.exp(-(x**2) / 0.2))
    solution = solve(along_x(MILD | {"terminal_cost": f"{height}*(x > 0.2)"}, states), fm.Settings(particles=4000))
    assert abs(solution.cost / exact - 1) <= solution.summary["cost_error_estimate"] <= 0.005


@pytest.mark.parametrize("states", [1, 2], ids=["frame", "mesh"])
def test_the_users_lambda_does_not_change_the_price_of_a_cliff(states):
    """It is only the recursion's step. How φ diffuses across a cliff is up to the problem."""
    case = along_x(MILD | {"terminal_cost": "2*(x > 0.2)"}, states)
    with unflown():
        safe, own = (sketch(case, {"lambda_": lam}).summary["levels"][-1] for lam in (None, 3.0))
    assert own["cost"] == pytest.approx(safe["cost"], rel=1e-3)
    assert own["upwinding"] == pytest.approx(safe["upwinding"], rel=1e-2) and safe["upwinding"] > 0
