"""Every solve on a frame ends, with a result: safe ends, the fallbacks, awkward models and the time limit."""

import dataclasses
import warnings
from unittest import mock

import numpy as np
import pytest
from helpers import PROBLEMS, brief_flights, cli, edited, in_ci, problem, solve, summary
from hopf_cole import Regulator

import fem_memhorn as fm
from fem_memhorn.driver.watcher import Watcher
from fem_memhorn.errors import SweepFailed
from fem_memhorn.frame.geometry.grid import Damping, Kind
from fem_memhorn.frame.level import FrameLevel
from fem_memhorn.frame.planning.alignment import turning_of
from fem_memhorn.frame.planning.planner import Planner

FEW = fm.Settings(particles=2000)
BOWL = 0.4 * 1.1 + 0.125 * np.log(5)  # the cost of `line()`: V = P x²/2 with P = 4/(5 − 4t), and what the noise adds


def line(**changes):
    entries = {"states": ["x"], "drift": [0], "input": 1, "noise": 0.5, "domain": None, "target": None}
    return problem(**entries | {"initial": fm.Gaussian([1], 0.1), "terminal_cost": "2*x^2"} | changes)


def quick(case, settings=FEW, **options):
    with brief_flights(), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        return solve(case, settings, **options)


def failing(fails):
    """Sweeps fail on the grids for which `fails` is true."""
    backward = FrameLevel.backward

    def sweep(level, *arguments, **options):
        if fails(level._grid):
            raise SweepFailed("made up")
        return backward(level, *arguments, **options)

    return mock.patch.object(FrameLevel, "backward", sweep)


def reasons(solution):
    return [decision["reason"] for decision in solution.summary["decisions"]]


def test_a_frame_that_fails_gives_way_to_a_still_one():
    with failing(lambda grid: grid.kind == Kind.FOLLOWING):
        solution = quick(line())
    assert reasons(solution).count("the frame has lost the density") == 1 and "the steps are too long" not in reasons(
        solution
    )
    assert solution.cost == pytest.approx(BOWL, rel=1e-3)


@in_ci
def test_the_last_resort_is_monotone_and_its_error_is_known():
    with failing(lambda grid: grid.damping != Damping.MONOTONE):
        solution = quick(line(), dataclasses.replace(FEW, cost_tolerance=0.02))
    assert 1e-5 < abs(solution.cost / BOWL - 1) <= solution.summary["cost_error_estimate"] <= 0.02


def test_when_later_grids_fail_the_last_result_stands():
    with failing(lambda grid: grid.is_split or grid.kind != Kind.FOLLOWING):
        solution = quick(line(), check=False)
    assert solution.status == "stalled" and "result of an earlier one" in solution.message
    assert solution.cost == pytest.approx(BOWL, rel=0.01) and solution.control(0, [1]) == pytest.approx(
        [-0.8], rel=0.01
    )


@in_ci
def test_with_no_result_at_all_the_input_is_not_blamed(tmp_path):
    options = "[solver.petsc_options]\nbackward_snes_max_it = 0\n\n[initial]"
    run = cli(
        "solve", edited(tmp_path, "[initial]", options, PROBLEMS / "no_walls" / "bump.toml"), "-o", tmp_path / "out"
    )
    assert run.returncode == 3 and "No grid gave a result" in run.stderr


@pytest.mark.parametrize("kind", [Kind.SPREAD, Kind.STILL])
def test_a_moving_end_gives_no_free_ride(kind, monkeypatch):
    """A weak input cannot keep up with a frame that has no reference, and must not be dragged along by it."""
    monkeypatch.setattr(Planner, "first_kind", lambda _: kind)
    solution = quick(line(terminal_cost="(x - 9)^2", input_limits=[[-1, 1]], noise=0.1))
    assert solution.cost == pytest.approx(0.5 + 49 + 0.1 + 0.01, rel=1e-3)


def test_a_frame_turns_with_modes_that_circle_each_other():
    times, start = np.linspace(0, 2, 41), np.random.default_rng(0).normal(size=(300, 2))
    circling = np.array([start @ [[np.cos(t), np.sin(t)], [-np.sin(t), np.cos(t)]] for t in times])
    rotations = turning_of(times, circling, [0, 1]).at(times)
    assert rotations[-1] == pytest.approx(np.eye(2))
    assert abs(circling @ rotations - circling[-1]).max() < 0.15 * abs(start).max()
    assert turning_of(times, start * (1 + times[:, None, None]) + 0.01 * circling**2, [0, 1]) is None


@in_ci
@pytest.mark.parametrize(
    "drift", ["6*{x}", "{x}**3", "-400*{x}", "2*tanh(50*{x})"], ids=["unstable", "explosive", "stiff", "saturating"]
)
def test_the_first_guess_takes_awkward_drifts(drift):
    case = line(
        drift=[drift.format(x="x").replace("**", "^")], initial=fm.Gaussian([0.8], 0.02), terminal_cost="2*x^2 + 1"
    )
    solution = quick(case)
    if drift == "-400*{x}":  # too stiff for the chain, and the state stays in its stationary Gaussian
        exact = 1 + 2 * 0.25 / 800
    else:
        exact = Regulator(
            drift.replace("tanh(50*{x})", "(1 - 2/(exp(100*{x}) + 1))"), "0", "2*{x}**2 + 1", 0.5, 0.8, 0.02, reach=3
        ).cost()
    assert solution.cost == pytest.approx(exact, rel=3e-3)


@in_ci
def test_a_model_may_mean_nothing_where_no_mass_goes():
    entries = {"initial": fm.Gaussian([0.2], 0.002), "noise": 0.05, "terminal_cost": "5*(x - 1)^2"}
    rooted, mended = (quick(line(drift=[drift], **entries)) for drift in ("-0.5*sqrt(x)", "-0.5*sqrt(abs(x))"))
    assert rooted.cost == pytest.approx(mended.cost, rel=1e-4)


def test_but_not_where_it_does():
    with pytest.raises(fm.InputError, match="drift: is NaN at x = -"):
        quick(line(drift=["-sqrt(x)"]))


def test_with_no_noise_a_regulator_is_solved_and_two_modes_are_refused():
    assert quick(line(noise=0)).cost == pytest.approx(0.4 * 1.1, rel=1e-3)
    with pytest.raises(fm.InputError, match=r"noise: is zero everywhere.*Add a little noise"):
        solve(line(noise=0, target=[fm.Gaussian([-1], 0.1), fm.Gaussian([1], 0.1)]))


@pytest.mark.parametrize("checks", [1, 3, 4])
def test_the_time_limit_leaves_a_result_that_can_be_resumed(tmp_path, checks):
    is_late = (count >= checks for count in range(1, 1000))
    with mock.patch.object(Watcher, "is_late", lambda _: next(is_late)):
        early = quick(line(), dataclasses.replace(FEW, max_seconds=500), output=tmp_path, check=False)
    assert early.status == "max_seconds" and "limit of 500 seconds" in early.message
    assert early.cost == pytest.approx(BOWL, rel=0.02)
    assert early.summary["flown"]["cost"] == pytest.approx(BOWL, rel=0.1)
    assert quick(line(), output=tmp_path, resume=True).cost == pytest.approx(BOWL, rel=2e-4)


@in_ci
def test_the_time_limit_holds_on_a_mesh_and_on_two_ranks(tmp_path):
    path = edited(tmp_path, "[solver]", "[solver]\nmax_seconds = 1e-3")
    assert cli("solve", path, "-o", tmp_path / "out", ranks=2).returncode == 3
    assert summary(tmp_path / "out")["status"] == "max_seconds"


@pytest.mark.parametrize("value", [0, -1, "soon"])
def test_the_time_limit_must_be_positive(value):
    with pytest.raises(fm.InputError, match=r"solver\.max_seconds"):
        fm.Settings(max_seconds=value)
