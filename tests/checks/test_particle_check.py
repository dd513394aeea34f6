"""What the particle check catches, and what it lets pass, on both schemes."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
from helpers import IN_CI, brownian_bridge_cost, in_ci, problem, sketch, solve, unflown
from mpi4py import MPI

import fem_memhorn as fm
from fem_memhorn.checks import batches, ensemble, loop, verification
from fem_memhorn.geometry import Lattice
from fem_memhorn.policy import Policy
from fem_memhorn.runtime.deadline import Deadline, Stopped, watching

ONE_STATE = {"states": ["x"], "drift": [0], "input": 1, "noise": 0.6, "domain": None}
ONE_STATE |= {"initial": fm.Gaussian([-0.5], 0.1), "target": fm.Gaussian([0.5], 0.1)}
EXACT = brownian_bridge_cost(1, 0.1, 0.6)
CART = {"drift": ["y", 0], "input": [[0], [1]], "noise": [[0], [0.5]], "domain": None, "horizon": [0, 2]}
PROBLEMS = {"one state": ONE_STATE, "mesh": {}, "singular noise": CART}


class Check:
    """A solved problem whose check can be run again, with the policy or the reported cost spoiled."""

    def __init__(self, case, folder):
        with unflown() as fly:
            self._file = solve(case, fm.Settings(), output=folder).folder / "policy.npz"
        self._case, (self._answer, _, self._promise) = case, fly.call_args.args

    def __call__(self, scale=1.0, markup=1.0, seed=0, particles=20_000, flight="fly"):
        policy = Policy(self._file)
        promise = dataclasses.replace(self._promise, optimum=markup * self._promise.optimum)
        inspection = verification.ParticleCheck(MPI.COMM_SELF, self._case, fm.Settings(seed=seed, particles=particles))
        with mock.patch.object(verification, "Policy", return_value=lambda t, x: scale * policy(t, x)):
            return getattr(inspection, flight)(self._answer, self._file, promise)


@pytest.fixture(scope="module")
def checks(tmp_path_factory):
    made = {}

    def check(name):
        if name not in made:
            made[name] = Check(problem(**PROBLEMS[name]), tmp_path_factory.mktemp("check"))
        return made[name]

    return check


SCHEMES = ["one state", *(pytest.param(name, marks=pytest.mark.slow) for name in ("mesh", "singular noise"))]


def test_a_sound_policy_flies_at_the_exact_cost(checks):
    flown = checks("one state")()
    assert flown["agrees"] and "share_at_limits" not in flown
    assert flown["optimum"] == pytest.approx(EXACT, rel=1e-3) and flown["optimum_sampling_error"] < 1e-3 * EXACT
    assert abs(flown["cost"] - EXACT) < 3 * flown["cost_sampling_error"]
    assert flown["cost_parts"] == pytest.approx({"control": flown["cost"], "state": 0, "terminal": 0})


def test_a_brief_flight_tells_the_cost_however_many_particles_were_asked_for(checks):
    flown = checks("one state")(particles=10**7, flight="fly_briefly")
    assert flown["agrees"] and flown["particles"] == 1000
    assert abs(flown["cost"] - EXACT) < 3 * flown["cost_sampling_error"] < 0.2 * EXACT


def test_a_brief_flight_of_a_policy_that_blows_up_gives_nothing(checks):
    assert checks("one state")(scale=np.inf, flight="fly_briefly") is None


def test_a_flight_of_millions_stops_while_it_draws_them(checks):
    check = checks("one state")
    spy = mock.patch.object(Lattice, "draw", autospec=True, side_effect=Lattice.draw)
    with spy as draw, watching(Deadline(is_signalled=lambda: draw.called)), pytest.raises(Stopped):
        check(particles=10**7)
    assert [call.args[3] for call in draw.call_args_list] == [batches.BATCH]


def test_particles_fly_in_batches_that_change_nothing(checks):
    whole = checks("one state")(particles=4000)
    with mock.patch.object(ensemble, "BATCH", 1000), mock.patch.object(loop, "fly", wraps=loop.fly) as fly:
        assert checks("one state")(particles=4000)["cost"] == pytest.approx(whole["cost"], rel=1e-12)
    assert [len(call.args[3]) for call in fly.call_args_list[-5:]] == [500, 1000, 1000, 1000, 1000]


@pytest.mark.parametrize("name", SCHEMES)
def test_a_policy_scaled_by_097_is_caught(checks, name):
    assert not checks(name)(scale=0.97)["agrees"]


@pytest.mark.parametrize("markup", [1.01, pytest.param(0.99, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SCHEMES)
def test_a_reported_cost_one_percent_off_is_caught(checks, name, markup):
    assert not checks(name)(markup=markup)["agrees"]


@in_ci
def test_the_flown_cost_of_a_wrong_policy_is_its_own(checks):
    """With no control nothing is paid, whatever S and ψ promise."""
    flown = checks("one state")(scale=0.0)
    assert not flown["agrees"] and abs(flown["cost"]) <= 3 * flown["cost_sampling_error"] + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one state", "mesh"])
def test_no_false_alarm_in_a_hundred_seeds(checks, name):
    flights = [checks(name)(seed=seed) for seed in range(100)]
    assert all(flown["agrees"] for flown in flights)
    for key in ("cost", "optimum"):
        claimed = np.mean([flown[f"{key}_sampling_error"] for flown in flights])
        assert np.std([flown[key] for flown in flights]) < 1.25 * claimed


def test_the_parts_of_the_cost_and_the_time_at_the_limits(capsys):
    """The terminal cost asks for u = −2, so the input stays at its low limit and x(t) = x(0) − t/2 + noise."""
    objective = {"target": None, "terminal_cost": "2*x + 5", "state_cost": 0.3, "input_limits": [[-0.5, np.inf]]}
    solution = fm.solve(problem(**ONE_STATE | objective), fm.Settings(particles=4000))
    flown = solution.summary["flown"]
    assert flown["cost_parts"] == pytest.approx({"control": 0.125, "state": 0.3, "terminal": 3}, rel=3e-3)
    assert flown["share_at_limits"] == [pytest.approx([1, 0], abs=1e-3)]
    assert solution.summary["target_distance"] is None and solution.message.startswith("Cost 3.42")
    assert not [line for line in capsys.readouterr().out.splitlines() if "cost" in line and ", error" in line]


@in_ci
def test_a_drift_too_stiff_for_the_solvers_steps_gets_shorter_ones():
    objective = {"drift": ["-150*x - 20*x^3"], "target": None, "terminal_cost": "x^2", "state_cost": "x^2"}
    solution = solve(problem(**ONE_STATE | objective), fm.Settings(particles=2000, steps=24, cost_tolerance=0.02))
    assert solution.summary["flown"]["steps"] > 2 * solution.summary["steps"]


@pytest.mark.parametrize("entries", [{}, pytest.param(ONE_STATE, marks=IN_CI)], ids=["mesh", "frame"])
def test_the_distance_from_the_true_target_shows_a_rounded_edge(entries):
    target = "(abs(x - 0.5) < 0.6)" + "*(abs(y) < 0.6)" * (not entries)
    case = problem(**entries | {"target": target})
    solution = sketch(case, {"mesh_size": 0.2, "steps": 16})
    x = np.random.default_rng(0).uniform(-1.5, 1.5, (100_000, len(case.states)))
    true = abs(solution.density(1, x) - case.target(x) / 1.2 ** x.shape[1]).mean() * 3 ** x.shape[1] / 2
    assert solution.summary["target_distance"] == pytest.approx(true, rel=0.08)
    assert true > 1.5 * solution.terminal_error
