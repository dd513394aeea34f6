"""The search for routes, and the challenge that ends a solve, against exact answers."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from helpers import ROOT, brief_flights, cli, in_ci, problem, solve, summary, unflown
from hopf_cole import Regulator, bridge_cost, planar_cost
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fem_memhorn as fm
from fem_memhorn.frame.planning.planner import Planner
from fem_memhorn.frame.planning.survey import survey
from fem_memhorn.routes.search.finder import Finder

FEW = fm.Settings(particles=2000)
FAR_REWARD = "25 - 20*exp(-({x} - 4)**2/0.1)"
TWO_WELLS = "min(3*({x} - 0.5)**2 + 2.2, 3*({x} + 2.5)**2)"


def line(**changes):
    entries = {"states": ["x"], "drift": [0], "input": 1, "noise": 0.5, "domain": None, "target": None}
    return problem(**entries | {"initial": fm.Gaussian([0], 0.1)} | changes)


def regulator(terminal_cost, state_cost="0"):
    exact = Regulator("0", state_cost, terminal_cost, 0.5, 0, 0.1, reach=8).cost()
    return line(terminal_cost=terminal_cost.format(x="x"), state_cost=state_cost.format(x="x")), exact


def is_within_estimate(solution, exact):
    return abs(solution.cost / exact - 1) <= solution.summary["cost_error_estimate"]


def blind_at_first():
    """The first search gives only the routes that end on the right."""
    search = Finder.search

    def right_only(finder):
        search(finder)
        finder.memory = replace(finder.memory, known=finder.known[finder.known.x[-1, :, 0] > 0])
        return finder.contenders()

    return mock.patch.object(Finder, "search", right_only)


@pytest.mark.parametrize(
    "costs",
    [(FAR_REWARD, "0"), (TWO_WELLS, "0"), ("0*{x}", "-30*exp(-({x} + 3)**2/0.3)")],
    ids=["a far reward", "two wells", "a far dip of the state cost, below zero"],
)
def test_the_best_way_out_is_found(costs):
    case, exact = regulator(*costs)
    with brief_flights():
        solution = solve(case, FEW)
    assert solution.cost == pytest.approx(exact, rel=1e-3) and is_within_estimate(solution, exact)
    (low, high), saving = solution.summary["search"]["region"][0], solution.summary["search"]["saving"]
    assert low < -4 and high > 4 and saving < 1e-4 and "found no better route" in solution.message


@in_ci
def test_a_kink_that_the_noise_smooths_is_not_damped():
    wells = "min(3*({x} - 0.8)**2 + 0.1, 0.9*({x} + 1.2)**2 + 1.4)"
    exact = Regulator("0.4*({x} - {x}**3)", "0", wells, 0.6, 0.9, 0.04, duration=3).cost()
    start = fm.Gaussian([0.9], 0.04)
    case = line(drift=["0.4*(x - x^3)"], noise=0.6, terminal_cost=wells.format(x="x"), initial=start, horizon=[0, 3])
    with unflown():
        assert solve(case, FEW).cost == pytest.approx(exact, rel=2e-4)


@settings(max_examples=10)
@given(st.floats(-3, 3), st.floats(0.3, 3), st.floats(0.5, 2))
def test_a_linear_route_costs_what_the_regulator_does(aim, weight, duration):
    """With no noise the cost is w a²/(1 + 2wT), and the noise adds σ² log(1 + 2wT)/2."""
    case = line(terminal_cost=f"{weight}*(x - ({aim}))^2", horizon=[0, duration])
    (tube,) = (tube for tube in survey(case).routing.tubes if tube.start == 0)
    growth = 1 + 2 * weight * duration
    assert tube.cost == pytest.approx(weight * aim**2 / growth + 0.125 * np.log(growth), rel=0.05)
    assert tube.means[-1, 0] == pytest.approx(aim * (1 - 1 / growth), abs=0.03)


@in_ci
def test_a_unicycle_finds_both_ways_to_park_from_rest():
    ends = {"initial": fm.Gaussian([0, 1, 0], 0.02), "target": fm.Gaussian([0, 0, 0], 0.02)}
    inputs = [["cos(a)", 0], ["sin(a)", 0], [0, 1]]
    case = line(states=["x", "y", "a"], horizon=[0, 3], drift=[0, 0, 0], input=inputs, noise=0.05, **ends)
    tubes = [tube for tube in survey(case).routing.tubes if tube.start == 0]
    headings = [tube.means[len(tube.means) // 2, 2] for tube in tubes]
    assert min(headings) < -1 and max(headings) > 1
    assert all(tube.has_arrived for tube in tubes) and min(tube.cost for tube in tubes) < 2


@in_ci
def test_a_far_gap_in_a_costly_wall_is_found():
    wall, bowl = "60*exp(-x**2/0.05)*(1 - exp(-(y - 2.2)**2/0.4))", "3*((x - 1.2)**2 + y**2)"
    entries = {"initial": fm.Gaussian([-1.2, 0], 0.05), "noise": 0.5, "domain": None, "target": None}
    with unflown():
        solution = solve(problem(state_cost=wall, terminal_cost=bowl, **entries), fm.Settings())
    assert solution.cost == pytest.approx(planar_cost(wall, bowl, 0.5, [-1.2, 0], 0.05), rel=3e-3)


@in_ci
def test_the_challenge_widens_a_frame_that_missed_a_route():
    case, exact = regulator(TWO_WELLS)
    with blind_at_first(), brief_flights():
        solution = solve(case, FEW)
    assert "a better route lies beyond the frame" in [decision["reason"] for decision in solution.summary["decisions"]]
    assert solution.cost == pytest.approx(exact, rel=1e-3) and is_within_estimate(solution, exact)


def test_a_route_that_no_frame_can_hold_is_counted_in_the_error(monkeypatch):
    case, exact = regulator(TWO_WELLS)
    monkeypatch.setattr(Planner, "_kind_for_routes", lambda _: None)
    with blind_at_first(), brief_flights():
        solution = solve(case, FEW, check=False)
    assert solution.cost > 1.01 * exact and is_within_estimate(solution, exact)
    assert "Another route" in solution.message


@pytest.mark.parametrize("freedom", [3.5, 6])
def test_a_long_tail_is_paid_for(freedom):
    case = line(target=f"(1 + ((x - 1)/0.4)^2/{freedom})^(-({freedom} + 1)/2)")
    exact = bridge_cost(stats.norm(0, np.sqrt(0.1)), stats.t(freedom, 1, 0.4), 0.5)
    with unflown():
        solution = solve(case, fm.Settings())
    assert is_within_estimate(solution, exact) and solution.summary["search"]["tails"] > 0
    assert solution.cost == pytest.approx(exact, rel=0.02)


def test_so_is_that_of_a_start():
    """V = P x²/2 with P = 4/5 at the start, and Student's variance is ν/(ν − 2)."""
    with unflown():
        solution = solve(line(initial="(1 + x^2/4)^(-2.5)", terminal_cost="2*x^2"), fm.Settings())
    assert is_within_estimate(solution, 0.4 * 2 + 0.125 * np.log(5))
    assert solution.summary["cost_error_estimate"] < 0.03


@pytest.mark.parametrize(("cost", "is_advised"), [("(x - 0.3)^2", True), (FAR_REWARD.format(x="x"), False)])
def test_dropping_the_walls_is_advised_only_if_they_hide_nothing(cost, is_advised):
    with brief_flights():
        solution = solve(line(terminal_cost=cost, noise=0.2, domain=fm.Box([[-2.5, 2.5]])), FEW)
    assert solution.summary["flown"]["touched_outer_walls"] == 0
    assert ("leaving the domain out" in solution.message) == is_advised


@in_ci
def test_the_search_is_the_same_on_two_ranks(tmp_path):
    path = ROOT / "tests" / "cases" / "far_and_sharp" / "two_ports.toml"
    for ranks in (1, 2):
        assert cli("solve", path, "-o", tmp_path / str(ranks), ranks=ranks).returncode == 0
    one, two = summary(tmp_path / "1"), summary(tmp_path / "2")
    assert two["cost"] == pytest.approx(one["cost"], rel=1e-6)
    assert np.allclose(one["search"].pop("region"), two["search"].pop("region"))
    assert two["search"] == pytest.approx(one["search"], abs=1e-6)
