"""Densities and costs at times along the way, on both schemes."""

import pickle

import numpy as np
import pytest
from chain import X, cost_through, normal
from helpers import QUICK, brief_flights, brownian_bridge_cost, in_ci, on_ranks, problem, sketch, solve

import fem_memhorn as fm

SCHEMES = pytest.mark.parametrize("walls", [{"domain": None}, {}], ids=["frame", "mesh"])
GATE = fm.Waypoint(0.4, fm.Gaussian([0.3], 0.08), states="y")
ROUGH = fm.Settings(particles=2000)


def line(*waypoints, **changes):
    ends = {"initial": fm.Gaussian([0], 0.1), "target": fm.Gaussian([0.3], 0.1)}
    return fm.Problem(
        states=["x"], horizon=[0, 1], drift=[0], input=1, noise=0.5, waypoints=waypoints, **ends | changes
    )


def leg_cost(shift, duration):
    """Of the usual problem. A shorter leg is a unit one with less noise, run faster."""
    parts = (
        brownian_bridge_cost(own, 0.1, noise * duration**0.5) for own, noise in zip(shift, (0.7, 0.5), strict=True)
    )
    return sum(parts) / duration


@SCHEMES
def test_a_waypoint_on_all_the_states_costs_the_sum_of_two_bridges(walls):
    with brief_flights():
        solution = solve(problem(waypoints=[fm.Waypoint(0.4, fm.Gaussian([0, 0.3], 0.1))], **walls), ROUGH)
    exact = leg_cost([0.5, 0.3], 0.4) + leg_cost([0.5, 0.3], 0.6)
    assert solution.cost == pytest.approx(exact, rel=0.003) and 0.4 in solution.times
    (found,) = solution.summary["waypoints"]
    assert found["error"] <= 0.005 and found["states"] == ["x", "y"] and found["time"] == 0.4
    # At the mean the control is the mean's own speed, and from the waypoint's time on it is the later leg's.
    policy, mean = fm.load_policy(solution.folder), [0, 0.3]
    assert policy(0.4 - 1e-9, mean) == pytest.approx([1.25, 0.75], abs=0.05)
    assert policy(0.4, mean) == pytest.approx([0.5 / 0.6, -0.5], abs=0.05)


@SCHEMES
def test_a_waypoint_that_the_path_meets_changes_nothing(walls):
    coupling = (np.sqrt(4 * 0.1**2 + 0.5**4) - 0.5**2) / 2
    met = fm.Waypoint(0.5, fm.Gaussian([0], (0.1 + coupling) / 2 + 0.5**2 / 4), states=["y"])
    with brief_flights():
        solution = solve(problem(waypoints=[met], **walls), ROUGH)
    assert solution.cost == pytest.approx(leg_cost([1, 0], 1), rel=0.002)
    x = np.random.default_rng(0).normal(0, 0.25, (200, 2))
    assert abs(solution.control(0.5, x) - solution.control(0.5 - 1e-9, x)).mean() < 0.01


EDGE = "3*(abs({} - 0.5) > 0.3)"
EXACT = {
    "soft": (fm.Waypoint(0.5, fm.Gaussian([1], 0.1), penalty=0.3), {"masses": normal(1, 0.1), "penalty": 0.3}),
    "a cost": (fm.Waypoint(0.5, cost=lambda x: (x[:, 0] - 1) ** 2), {"cost": (X - 1) ** 2}),
    "a cost with edges": (fm.Waypoint(0.5, cost=EDGE.format("x")), {"cost": 3.0 * (abs(X - 0.5) > 0.3)}),
    "both": (fm.Waypoint(0.5, "exp(-(x - 1)^2/0.2)", cost="x"), {"masses": normal(1, 0.1), "cost": X}),
}


@in_ci
@pytest.mark.parametrize("name", EXACT)
def test_costs_and_soft_densities_against_the_exact_chain(name):
    waypoint, stop = EXACT[name]
    exact = cost_through(0.5, normal(0, 0.1), [{"time": 0.5} | stop, {"time": 1, "masses": normal(0.3, 0.1)}])
    with brief_flights():
        solution = solve(line(waypoint), ROUGH)
    assert solution.cost == pytest.approx(exact, rel=0.004)
    assert sum(solution.summary["flown"]["cost_parts"].values()) == pytest.approx(exact, rel=0.04)


def test_the_end_may_be_free_and_the_order_does_not_matter():
    late, early = (fm.Waypoint(time, fm.Gaussian([mean], 0.1)) for time, mean in ((0.7, -0.2), (0.3, 0.5)))
    stops = [{"time": 0.3, "masses": normal(0.5, 0.1)}, {"time": 0.7, "masses": normal(-0.2, 0.1)}]
    with brief_flights():
        solution = solve(pickle.loads(pickle.dumps(line(late, early, target=None))), ROUGH)
    assert solution.cost == pytest.approx(cost_through(0.5, normal(0, 0.1), stops), rel=0.002)
    assert [part["key"] for part in solution.summary["waypoints"]] == ["waypoints[1]", "waypoints[0]"]
    assert solution.terminal_error is None and abs(solution.control(0.8, [[-0.5], [0.1]])).max() < 1e-3


def test_the_search_finds_a_far_reward_at_a_waypoint():
    reward = "-30*exp(-(x - 3)^2)"
    stops = [{"time": 0.5, "cost": -30 * np.exp(-((X - 3) ** 2))}, {"time": 1, "masses": normal(0.3, 0.1)}]
    with brief_flights():
        solution = solve(line(fm.Waypoint(0.5, cost=reward)), ROUGH)
    assert solution.cost == pytest.approx(cost_through(0.5, normal(0, 0.1), stops), rel=0.003)


def test_a_miss_names_its_waypoint():
    case = problem(input=[[1], [0]], domain=None, waypoints=[GATE], target=fm.Gaussian([0.5], 0.1), target_states="x")
    with brief_flights():
        solution = solve(case, QUICK, check=False)
    assert solution.status == "target_not_reached" and solution.summary["waypoints"][0]["error"] > 0.2
    assert "error at waypoints[0] (t = 0.4)" in solution.message and "waypoints[0].penalty" in solution.message


@in_ci
@SCHEMES
def test_checkpoints_and_warm_starts_cover_them(tmp_path, walls):
    case, tight = problem(waypoints=[GATE], **walls), {"tolerance": 5e-4, "steps": 12}
    whole = sketch(case, tight)
    assert sketch(case, tight | {"max_epochs": 1}, output=tmp_path).status == "max_epochs"
    moved = problem(waypoints=[fm.Waypoint(0.4, fm.Gaussian([0.31], 0.08), states="y")], **walls)
    with pytest.raises(fm.MemhornError, match="density of waypoint 1"):
        sketch(moved, tight, output=tmp_path, resume=True)
    assert sketch(case, tight, output=tmp_path, resume=True).cost == pytest.approx(whole.cost, rel=1e-6)
    assert sketch(case, tight, start=whole).history[0]["terminal_error"] < 0.02


@in_ci
def test_a_coefficient_may_switch_at_the_same_time():
    with brief_flights():
        solution = solve(line(fm.Waypoint(0.5, fm.Gaussian([1], 0.1)), state_cost="2*(t > 0.5)"), ROUGH)
    stops = [{"time": 0.5, "masses": normal(1, 0.1)}, {"time": 1, "masses": normal(0.3, 0.1)}]
    assert solution.cost == pytest.approx(cost_through(0.5, normal(0, 0.1), stops) + 1, rel=0.001)


def test_the_picture(tmp_path):
    solution = sketch(problem(waypoints=[GATE, fm.Waypoint(0.7, cost="x^2")]), {"steps": 12})
    assert fm.plot(solution, tmp_path, only="waypoints")[0].stat().st_size > 10_000


@in_ci
@pytest.mark.parametrize("walls", ["domain=None", ""], ids=["frame", "mesh"])
def test_two_ranks_agree_with_one(walls):
    on_ranks(
        2,
        f"""
stops = [fm.Waypoint(0.4, fm.Gaussian([0.3], 0.08), "y"), fm.Waypoint(0.7, cost="2*(x < 0)")]
case, changes = problem(waypoints=stops, {walls}), dict(unknowns_per_rank=1, steps=16)
shared, alone = sketch(case, changes), sketch(case, changes, comm=MPI.COMM_SELF)
assert shared.summary["levels"][-1]["ranks"] == 2 and abs(shared.cost / alone.cost - 1) < 1e-3
""",
    )


@pytest.mark.parametrize(
    ("waypoints", "cause"),
    [
        ([fm.Waypoint(1, cost="x")], r"waypoints\[0\].time: 1 is not strictly inside the horizon \[0, 1\]"),
        ([fm.Waypoint(-2, cost="x")], "not strictly inside"),
        ([fm.Waypoint(float("nan"), cost="x")], r"waypoints\[0\].time"),
        (
            [fm.Waypoint(0.5, cost="x"), fm.Waypoint("1/2", cost=1)],
            r"\[1\].time: 0.5 is also the time of waypoints\[0\]",
        ),
        ([fm.Waypoint(0.5)], "asks for nothing"),
        ([fm.Waypoint(0.5, cost="x", penalty=2)], r"waypoints\[0\].penalty: is given, but there is no"),
        ([fm.Waypoint(0.5, "1", states="z")], r"waypoints\[0\].states: unknown state 'z'"),
        ([fm.Waypoint(0.5, fm.Gaussian([0, 0], 1))], r"waypoints\[0\].gaussians\[0\].mean"),
        ([fm.Waypoint(0.5, cost="z")], r"waypoints\[0\].cost"),
        ([0.5], "expected Waypoint"),
    ],
)
def test_bad_waypoints_are_refused(waypoints, cause):
    with pytest.raises(fm.InputError, match=cause):
        line(*waypoints)


FILE = 'states = ["x"]\nhorizon = [0, 1]\ndrift = [0]\ninput = 1\nnoise = 1\n[initial]\nexpression = "exp(-x^2)"\n'


def test_a_file_gives_samples_as_the_target_does(tmp_path):
    np.savetxt(tmp_path / "seen.csv", np.random.default_rng(0).normal(2, 0.3, 300), header="x", comments="")
    (path := tmp_path / "problem.toml").write_text(
        FILE + '[[waypoints]]\ntime = "1/4"\nsamples = "seen.csv"\npenalty = 3'
    )
    (waypoint,) = fm.load_problem(path)[0].waypoints
    assert (waypoint.time, waypoint.penalty, len(waypoint.target.points)) == (0.25, 3, 300)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[waypoints]\ntime = 0.5", "two brackets"),
        ('[[waypoints]]\ncost = "x"', r"waypoints\[0\].time: this key is missing"),
        ('[[waypoints]]\ntime = 0.5\ncots = "x"', "cots: unknown key"),
        ('[[waypoints]]\ntime = 0.5\nexpression = "1"\nsamples = "a.csv"', "exactly one of"),
    ],
)
def test_bad_files_are_refused(tmp_path, text, cause):
    (path := tmp_path / "problem.toml").write_text(FILE + text)
    with pytest.raises(fm.InputError, match=cause):
        fm.load_problem(path)
