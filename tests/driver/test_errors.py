"""No input ends in a bare traceback or a warning of NumPy's."""

import signal
import warnings
from unittest import mock

import numpy as np
import pytest
from helpers import TINY, TINY_FILE, in_ci, on_ranks, problem, sketch
from mpi4py import MPI  # noqa: F401  # loads the library that DOLFINx needs

import fem_memhorn as fm
from fem_memhorn import cli
from fem_memhorn.driver.bottomless import steepest_fall
from fem_memhorn.mesh.level import MeshLevel
from fem_memhorn.mesh.scheme import MeshScheme


def line(**changes):
    entries = {"states": ["x"], "drift": [0], "input": 1, "noise": 0.5, "domain": None}
    return problem(**entries | {"initial": fm.Gaussian([0], 0.1), "target": fm.Gaussian([1], 0.09)} | changes)


@pytest.mark.parametrize(
    ("owner", "name", "stage"),
    [(MeshScheme, "first", "laying the first grid"), (MeshLevel, "forward", "sweeping")],
)
@pytest.mark.parametrize("cause", [np.linalg.LinAlgError("singular"), MemoryError("singular")], ids=repr)
def test_what_is_unforeseen_names_the_stage_and_keeps_the_cause(owner, name, stage, cause):
    cause = type(cause)(*cause.args)
    with (
        mock.patch.object(owner, name, side_effect=cause),
        pytest.raises(fm.MemhornError, match=f"while {stage}.*singular") as caught,
    ):
        sketch(problem())
    assert caught.value.__cause__ is cause
    for kind in (MemoryError, ValueError):
        assert isinstance(caught.value, kind) == isinstance(cause, kind)


def test_the_other_doors_are_guarded_too_but_a_wrong_call_is_only_that():
    with pytest.raises(fm.MemhornError, match="while reading the problem") as caught:
        fm.load_problem(None)
    assert isinstance(caught.value, TypeError)
    with pytest.raises(TypeError, match=r"^load_problem\(\) missing"):
        fm.load_problem()


def test_the_command_gives_one_line_for_it(tmp_path, capsys):
    with mock.patch.object(MeshScheme, "first", side_effect=KeyError("lost")):
        assert cli.main(["solve", str(TINY_FILE), "-o", str(tmp_path), "--quiet"]) == 1
    (printed,) = capsys.readouterr().err.splitlines()
    assert "laying the first grid, at driver/" in printed and "KeyError: 'lost'" in printed


def test_a_progress_function_keeps_its_own_errors_and_its_own_arithmetic():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        fm.solve(problem(), TINY, progress=lambda _: np.ones(1) / 0)


def test_so_does_a_signal_handler():
    def alarm(*_arguments):
        raise TimeoutError

    before = signal.signal(signal.SIGUSR1, alarm)
    try:
        ringing = mock.patch.object(MeshScheme, "first", lambda *_: signal.raise_signal(signal.SIGUSR1))
        with ringing, pytest.raises(TimeoutError):
            sketch(problem())
    finally:
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"waypoints": [fm.Waypoint(0.5, cost="-x^4")]}, r"waypoints\[0\]\.cost"),
        ({"target": None, "terminal_cost": "-x^4"}, "terminal_cost"),
        ({"target": None, "terminal_cost": "-3*x^2"}, "terminal_cost"),
        ({"state_cost": "-exp(x^2)"}, "state_cost"),
    ],
)
def test_a_cost_with_no_bottom_is_named(changes, key):
    with warnings.catch_warnings(), pytest.raises(fm.MemhornError, match=f"{key}: has no bottom"):
        warnings.simplefilter("error", RuntimeWarning)
        fm.solve(line(**changes), progress=False)


@pytest.mark.parametrize(
    "changes",
    [
        {"state_cost": "x^4 - 1e6*x^2"},
        {"state_cost": "-5*x"},
        {"state_cost": "-exp(-x^2)"},
        {"state_cost": "-x^4", "input_limits": [[-1, 1]]},
        {"state_cost": "-x^4", "domain": fm.Box([[-2, 2]])},
        {"state_cost": "x^3", "domain": fm.Box([[-2, np.inf]])},
        {"terminal_cost": "-x^4"},
    ],
    ids=str,
)
def test_a_cost_that_cannot_be_chased_for_ever_is_not_blamed(changes):
    assert steepest_fall(line(**changes)) is None


ON_EVERY_RANK = """
from fem_memhorn.mesh.planning.planner import Planner
with mock.patch.object(Planner, "pilot", side_effect=KeyError("lost")):
    with pytest.raises(fm.MemhornError, match="while laying the first grid.*KeyError"):
        sketch(problem())

def listener(_record):
    raise EOFError("enough")

with pytest.raises(RuntimeError if world.rank else EOFError, match="enough"):
    fm.solve(problem(), TINY, progress=listener)
"""


@in_ci
def test_every_rank_gets_the_error():
    on_ranks(2, ON_EVERY_RANK)
