"""Costs and drifts that depend on the density, on both schemes."""

import pickle

import numpy as np
import pytest
from helpers import brief_flights, in_ci, on_ranks, problem, sketch, solve, unflown
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_bvp

import fem_memhorn as fm
from fem_memhorn.flight.crowd import Interaction
from fem_memhorn.geometry.pairs import PairSums

SCHEMES = pytest.mark.parametrize("walls", [{"domain": None}, {}], ids=["frame", "mesh"])
ROUGH = fm.Settings(particles=2000)
MIXED = fm.Crowd(cost="0.3*rho", pair_cost="0.2*exp(-(x - x_other)^2)", pair_drift=[0, "0.5*(y_other - y)"])


def line(crowd, **changes):
    ends = {"initial": fm.Gaussian([-0.5], 0.1), "target": fm.Gaussian([0.5], 0.1)}
    return fm.Problem(
        **{"states": ["x"], "horizon": [0, 1], "drift": [0], "input": 1, "noise": 0.7} | ends | changes, crowd=crowd
    )


def gaussian_cost(shift, noise, entropy=0.0, pair=0.0, pull=0.0):
    """Along one axis, between variances of 0.1. The density stays Gaussian, so only its deviation s is sought.

    Its Lagrangian is ½ (s′ + pull s − σ²/2s)² + 2 pair s² − entropy log s. The last row gathers the cost.
    """

    def rates(_, y):
        s, speed, _ = y
        force = (pull**2 + 4 * pair) * s - noise**4 / (4 * s**3) - entropy / s
        running = (speed + pull * s - noise**2 / (2 * s)) ** 2 / 2 + 2 * pair * s**2
        return speed, force, running - entropy * np.log(2 * np.pi * np.e * s**2) / 2

    t, end = np.linspace(0, 1, 41), 0.1**0.5
    guess = [end + t * (1 - t), 1 - 2 * t, t]
    found = solve_bvp(rates, lambda a, b: [a[0] - end, b[0] - end, a[2]], t, guess, tol=1e-6)
    assert found.success
    return shift**2 / 2 + found.y[2, -1]


TERMS = {
    "cost": (fm.Crowd(cost="0.3*log(rho)"), {"entropy": 0.3}),
    "pair cost": (fm.Crowd(pair_cost=lambda t, x, other: ((x - other) ** 2).sum(1)), {"pair": 1}),
    "pair drift": (fm.Crowd(pair_drift=lambda t, x, other: 2 * (other - x)), {"pull": 2}),
}


@pytest.mark.parametrize("name", TERMS)
def test_gaussian_crowds_with_one_state(name):
    crowd, weights = TERMS[name]
    with brief_flights():
        solution = solve(line(crowd), ROUGH)
    assert solution.cost == pytest.approx(gaussian_cost(1, 0.7, **weights), rel=0.001)
    assert not solution.summary["warnings"] and "crowd" in solution.summary["flown"]["cost_parts"]


@in_ci
@pytest.mark.parametrize("limits", [None, [[-40, 40]] * 2], ids=["on edges", "on cells"])
def test_all_three_terms_on_a_mesh_with_mismatched_channels(limits):
    crowd = fm.Crowd("0.2*log(rho)", "(x - x_other)^2", [0, "2*(y_other - y)"])
    domain = fm.Box([[-2, 2], [-1.5, 1.5]], [fm.Hole([1.7, 1.2], 0.1)] * bool(limits))  # where no mass goes
    case = problem(crowd=crowd, domain=domain, input_limits=limits, input=[[0.8, 0.6], [-0.6, 0.8]])
    with unflown():
        solution = solve(case, fm.Settings(cost_tolerance=0.01))
    exact = gaussian_cost(1, 0.7, entropy=0.2, pair=1) + gaussian_cost(0, 0.5, entropy=0.2, pull=2)
    assert solution.summary["scheme"] == "mesh" and solution.cost == pytest.approx(exact, rel=0.005)


@in_ci
@SCHEMES
def test_terms_of_weight_zero_give_the_plain_answer(walls):
    nothing, tight = fm.Crowd("0*rho", "0*x_other", [0, "0*y_other"]), {"tolerance": 1e-4}
    with unflown():
        plain, crowded = (sketch(problem(crowd=crowd, **walls), tight) for crowd in (None, nothing))
    x = np.random.default_rng(0).normal(0, 0.3, (50, 2))
    assert crowded.cost == pytest.approx(plain.cost, rel=1e-5)
    assert crowded.control(0.5, x) == pytest.approx(plain.control(0.5, x), abs=1e-3)


@in_ci
def test_with_limits_and_a_waypoint_and_then_fifty_agents():
    crowd, gate = fm.Crowd("rho", pair_drift=["tanh(x_other - x)"]), fm.Waypoint(0.5, fm.Gaussian([0.2], 0.2))
    with brief_flights():
        solution = solve(pickle.loads(pickle.dumps(line(crowd, waypoints=[gate], input_limits=[[-5, 5]]))), ROUGH)
    costs = [solution.simulate(50, seed).costs.mean() for seed in range(6)]
    assert np.mean(costs) == pytest.approx(solution.cost, rel=0.12)
    with pytest.raises(fm.InputError, match="at least 10 agents"):
        solution.simulate(3)


@in_ci
@SCHEMES
def test_the_field_is_in_the_checkpoint(tmp_path, walls):
    case, tight = problem(crowd=MIXED, **walls), {"tolerance": 2e-3, "mesh_size": 0.35}
    with unflown():
        whole = sketch(case, tight)
        assert sketch(case, tight | {"max_epochs": len(whole.history) - 1}, output=tmp_path).status == "max_epochs"
        with pytest.raises(fm.StorageError, match=r"crowd\.cost has changed"):
            sketch(problem(crowd=fm.Crowd("rho"), **walls), tight, output=tmp_path, resume=True)
        resumed = sketch(case, tight, output=tmp_path, resume=True)
    assert resumed.cost == pytest.approx(whole.cost, rel=1e-5) and len(resumed.history) == len(whole.history)


@in_ci
@pytest.mark.parametrize("walls", ["domain=None", ""], ids=["frame", "mesh"])
def test_two_ranks_agree_with_one(walls):
    on_ranks(
        2,
        f"""
case, changes = problem(crowd=fm.{MIXED!r}, {walls}), dict(unknowns_per_rank=1)
shared, alone = sketch(case, changes), sketch(case, changes, comm=MPI.COMM_SELF)
assert shared.summary["levels"][-1]["ranks"] == 2 and abs(shared.cost / alone.cost - 1) < 1e-3
""",
    )


@pytest.mark.parametrize("crowd", [fm.Crowd("-0.3*rho"), fm.Crowd(pair_cost="-exp(-(x - x_other)^2/0.1)/4")])
def test_a_reward_for_crowding_is_warned_of(crowd):
    with unflown(), pytest.warns(UserWarning, match="rewards crowding"):
        solve(line(crowd))


@in_ci
def test_a_collapse_is_named():
    with unflown(), pytest.warns(UserWarning, match="collapse"):
        assert solve(line(fm.Crowd("-6*rho^2")), fm.Settings(max_unknowns=100), check=False).status != "converged"


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 3), st.floats(1, 4))
def test_sums_over_pairs_match_the_whole_table(seed, states, width):
    rng = np.random.default_rng(seed)
    x, masses = rng.uniform(-1, 1, (700, states)), rng.dirichlet(np.ones(700))

    def kernel(both):
        return (both[:, 0] + 2) / (width**2 + ((both[:, :states] - both[:, states:]) ** 2).sum(1))

    table = kernel(np.hstack([x.repeat(700, 0), np.tile(x, (700, 1))])).reshape(700, 700)
    sums = PairSums(kernel, x, masses, 1e-5)
    found = sums.over_second(masses)
    assert found == pytest.approx(table @ masses, rel=1e-3)
    assert sums.over_first(masses) == pytest.approx(masses @ table, rel=1e-3)
    assert abs(found - table @ masses) @ masses < 5 * sums.error(found) + 1e-12


def test_particles_find_their_own_density():
    x = np.random.default_rng(0).multivariate_normal([3, 0], [[4, 0.3], [0.3, 0.04]], 20_000)
    area = 2 * np.pi * np.sqrt(0.16 - 0.09)
    for cost, exact in (("rho", 1 / (2 * area)), ("log(rho) + 3", 2 - np.log(area))):
        agents = Interaction(problem(crowd=fm.Crowd(cost)).crowd, len(x))
        assert np.mean([agents.cost(0, x) for _ in range(25)]) == pytest.approx(exact, rel=0.025)


def test_its_names_mean_this_only_within_it():
    case = line(fm.Crowd("rho + x", "x_other"), constants={"rho": 2, "x_other": 5}, state_cost="rho + x_other")
    x = np.array([[1.0]])
    assert case.state_cost(0, x) == 7 and case.crowd.local_cost(0, x, np.array([0.25])) == 1.25
    assert line(fm.Crowd("rho"), states=["rho"]).crowd.local_cost(0, x, np.array([0.25])) == 0.25
    with pytest.raises(fm.InputError, match="rho"):
        line(fm.Crowd("rho"), state_cost="rho")


@pytest.mark.parametrize(
    ("crowd", "cause"),
    [
        (fm.Crowd(), "crowd: asks for nothing"),
        ("rho", "crowd: expected Crowd"),
        (fm.Crowd("x_other"), r"crowd\.cost.*x_other"),
        (fm.Crowd(pair_cost="rho"), r"crowd\.pair_cost.*rho"),
        (fm.Crowd(pair_drift=[0, 0]), r"crowd\.pair_drift: expected"),
        (fm.Crowd(pair_cost="1/abs(x - x_other)"), r"crowd\.pair_cost: is infinite"),
    ],
)
def test_bad_crowds_are_refused(crowd, cause):
    with pytest.raises(fm.InputError, match=cause):
        sketch(line(crowd))
