"""Jumps, kinks and pulses in time: finding them, putting steps on them, and solving and flying across them."""

import itertools

import numpy as np
import pytest
from helpers import QUICK, brownian_bridge_cost, in_ci, problem, sketch, solve, unflown
from scipy.integrate import solve_ivp

import fem_memhorn as fm
from fem_memhorn.flight.particles import flight_times
from fem_memhorn.geometry.times import break_steps, break_times, pieces, step_count, with_steps
from fem_memhorn.survey.instants import find_instants
from fem_memhorn.survey.steps import with_instants

POINTS = np.random.default_rng(0).normal(size=(600, 2))
EVEN = np.linspace(0, 1, 21)


def instants(cost, **changes):
    return find_instants(problem(state_cost=cost, **changes), POINTS)


def line(**changes):
    entries = {"states": ["x"], "horizon": [0, 1], "drift": [0], "input": 1, "noise": 0.5}
    return fm.Problem(**entries | {"initial": fm.Gaussian([1], 0.1)} | changes)


def regulator_cost(weight, ends):
    """Of `line` with the costs weight(t) x² and x², by Riccati's equation between each two of the ends."""
    y = [1.0, 0.0]
    for late, early in itertools.pairwise(ends[::-1]):
        span = (late - 1e-12, early + 1e-12)
        y = solve_ivp(lambda t, y: [2 * y[0] ** 2 - weight(t), -0.25 * y[0]], span, y, rtol=1e-9, atol=1e-12).y[:, -1]
    return 1.1 * y[0] + y[1]


@pytest.mark.parametrize(
    "cost, breaks",
    [
        ("1000*(0.313 < t < 0.3132)*x^2", [0.313, 0.3132]),
        (lambda t, x: (0.313 <= t <= 0.315) * x[:, 0] ** 2, [0.313, 0.315]),
        ("sign(t - 0.5)", [0.5]),
        ("5000*(0.1 < t < 0.101) + (t > 0.8)", [0.1, 0.101, 0.8]),
        ("50*(hypot(x - 1, y) < 0.2)*(t > 0.4)", [0.4]),
        ("max(0, 1 - abs(t - 0.4)/0.003)", [0.397, 0.4, 0.403]),
        ("(0 < t < 1)", []),
    ],
)
def test_jumps_and_kinks_are_found(cost, breaks):
    assert instants(cost).breaks.tolist() == pytest.approx(breaks, abs=1e-9)


@pytest.mark.parametrize(
    "crowd",
    [
        fm.Crowd(cost="rho^2*(0.7 < t < 0.705)"),
        fm.Crowd(cost=lambda t, x, rho: (0.7 < t < 0.705) * np.log(rho)),
        fm.Crowd(pair_cost="(0.7 < t < 0.705)*(hypot(x - x_other, y - y_other) < 0.2)"),
        fm.Crowd(pair_cost="(0.7 < t < 0.705)*(x - x_other)^2"),
        fm.Crowd(pair_drift=lambda t, x, other: (0.7 < t < 0.705) * (other - x)),
    ],
)
def test_a_pulse_is_found_in_each_term_of_a_crowd(crowd):
    assert instants(0, crowd=crowd).breaks.tolist() == pytest.approx([0.7, 0.705], abs=1e-9)


@pytest.mark.parametrize("gust, shift", [("100*(0.7 < t < 0.705)", 0.5), ("(t > 0.37)", 0.63)])
def test_a_crowds_drift_that_switches_costs_what_the_further_distance_does(gust, shift):
    with unflown():
        solution = solve(line(crowd=fm.Crowd(pair_drift=[f"{gust} + 0*x_other"]), target=fm.Gaussian([0], 0.1)))
    assert solution.cost == pytest.approx(brownian_bridge_cost(1 + shift, 0.1, 0.5), rel=2e-3)


@pytest.mark.parametrize(
    "cost",
    [
        "x*sin(6*t)",
        "500*(hypot(x - 3*t + 1, y) < 0.5)",
        "abs(x - t)",
        lambda t, x: (np.sin(t) * x[:, 0]).astype(np.float32),
        lambda t, x: np.interp(t, np.linspace(0, 1, 101), np.sin(np.linspace(0, 6, 101))),
    ],
)
def test_what_is_slow_or_only_moves_changes_no_steps(cost):
    assert with_instants(EVEN, instants(cost)) is EVEN


def test_a_function_that_ignores_the_time_is_hardly_called():
    calls = []
    assert not instants(lambda t, x: calls.append(len(x)) or x[:, 0] ** 2)
    assert sum(count > 1 for count in calls) < 10


@pytest.mark.parametrize("start", [0, -3, 1e6, 1.7e9])
def test_each_side_of_a_jump_reads_its_own_value(start):
    case = problem(state_cost=f"({start + 3} < t <= {start + 3.5})", horizon=[start, start + 10])
    times = with_instants(start + 10 * EVEN, find_instants(case, POINTS))
    for grid in (times, with_steps(times, 77), flight_times(times, 500)):
        values = [{case.state_cost(t, POINTS)[0] for t in grid[piece]} for piece in pieces(grid)]
        assert values == [{0}, {1}, {0}] and (np.diff(grid) > 0).all()


def test_all_pieces_are_refined_alike():
    times = with_instants(EVEN, instants("(0.313 < t < 0.315)"))
    finer = with_steps(times, round(1.6 * step_count(times)))
    before, after = (np.array([len(grid[piece]) - 1 for piece in pieces(grid)]) for grid in (times, finer))
    assert after / before == pytest.approx([1.6] * 3, abs=0.07) and (break_times(finer) == break_times(times)).all()
    assert (flight_times(times, len(flight_times(times, 300)) - 1) == flight_times(times, 300)).all()


def test_short_steps_toward_an_end_are_no_jumps():
    assert not len(break_steps(np.r_[0, np.geomspace(1e-13, 1, 100)]))


@in_ci
@pytest.mark.parametrize(
    "weight, ends",
    [
        (lambda t: 3000 * (0.2 < t < 0.203), [0, 0.2, 0.203, 1]),
        (lambda t: 200 * (0 < t < 0.01), [0, 0.01, 1]),
        (lambda t: 2000 * np.exp(-(((t - 0.7) / 0.001) ** 2)), [0, 0.695, 0.7, 0.705, 1]),
    ],
)
def test_a_brief_cost_is_paid_by_the_solver_and_the_particles(weight, ends):
    solution = solve(line(state_cost=lambda t, x: weight(t) * x[:, 0] ** 2, terminal_cost="x^2"), fm.Settings())
    exact = regulator_cost(weight, ends)
    assert abs(solution.cost / exact - 1) < solution.summary["cost_error_estimate"] < 2e-3
    costs = solution.simulate(4000).costs
    assert costs.mean() == pytest.approx(exact, abs=4 * costs.std() / np.sqrt(4000))


@in_ci
@pytest.mark.parametrize("domain", [None, fm.Box([[-2.5, 2.5]] * 2)])
def test_a_gust_costs_what_the_further_distance_does(domain):
    with unflown():
        solution = solve(problem(drift=["-10*(0.3 < t < 0.33)", 0], noise=0.6, domain=domain))
    exact = brownian_bridge_cost(1.3, 0.1, 0.6) + brownian_bridge_cost(0, 0.1, 0.6)
    assert solution.cost == pytest.approx(exact, rel=solution.summary["cost_error_estimate"])
    assert break_times(solution.times) == pytest.approx([0.3, 0.33], abs=1e-12)


@pytest.mark.parametrize("domain", [None, fm.Box([[-2, 2], [-1.5, 1.5]])])
def test_the_policy_jumps_with_the_input(domain):
    solution = sketch(problem(input="1 + (t > 0.5)", domain=domain), {"steps": 12})
    early, before, at, late = (solution.policy(t, [0, 0])[0] for t in (0.49, 0.5 - 1e-9, 0.5, 0.51))
    assert at == pytest.approx(2 * before, rel=1e-6) and step_count(solution.times) == 12
    assert [early, late] == pytest.approx([before, at], rel=0.03)


@in_ci
def test_a_warm_start_keeps_to_this_problems_jumps():
    first = solve(line(drift=["5*(0.5 < t < 0.6)"], target=fm.Gaussian([0], 0.1)))
    for on in (0.5, 0.55):
        again = solve(line(drift=[f"5*({on} < t < 0.6)"], target=fm.Gaussian([0], 0.1)), QUICK, start=first)
        assert break_times(again.times) == pytest.approx([on, 0.6], abs=1e-12)
        assert again.cost == pytest.approx(brownian_bridge_cost(1 + 5 * (0.6 - on), 0.1, 0.5), rel=1e-3)
