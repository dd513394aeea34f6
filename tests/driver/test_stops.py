"""A solve that is stopped in any stage ends with its best result, or says that it had none. No test waits."""

import dataclasses
import itertools
import signal
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import brief_flights, in_ci, on_ranks, problem, solve

import fem_memhorn as fm
from fem_memhorn.driver import clock, run
from fem_memhorn.frame.level import FrameLevel
from fem_memhorn.frame.scheme import FrameScheme
from fem_memhorn.runtime import deadline

LINE = {"states": ["x"], "drift": ["-x^3"], "input": 1, "noise": 0.5, "domain": None}
LINE |= {"initial": fm.Gaussian([-0.5], 0.1), "target": fm.Gaussian([0.5], 0.05)}
LIMIT = 100.0
SETTINGS = fm.Settings(particles=1000, max_seconds=LIMIT)


def solved(output=None, settings=SETTINGS, **options):
    with brief_flights():
        return solve(problem(**LINE), settings, output=output, check=False, **options)


@pytest.fixture
def now(monkeypatch):
    """A clock that moves only when it is set."""
    now = SimpleNamespace(seconds=0.0)
    for module in (clock, deadline):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: now.seconds))
    return now


@pytest.fixture(scope="module")
def whole():
    return solved(settings=dataclasses.replace(SETTINGS, max_seconds=None))


def during(patch, owner, name, call, event):
    """Let the event come in that call of a function, which then looks at the deadline."""
    original = getattr(owner, name)
    calls = []

    def eventful(*arguments, **options):
        calls.append(name)
        if len(calls) == call:
            event()
            deadline.check_deadline()
        return original(*arguments, **options)

    patch.setattr(owner, name, eventful)


@pytest.mark.parametrize(
    ("owner", "name", "call", "status"),
    [
        (FrameLevel, "forward", 2, "max_seconds"),
        (FrameLevel, "finer", 1, "interrupted"),
        (FrameScheme, "discretise", 3, "max_seconds"),
        (FrameLevel, "challenge", 1, "interrupted"),
    ],
)
def test_a_stop_in_any_stage_leaves_a_result_and_a_checkpoint(
    tmp_path, monkeypatch, now, whole, owner, name, call, status
):
    def stop():
        if status == "interrupted":
            signal.raise_signal(signal.SIGTERM)
            deadline.check_deadline()
            now.seconds = 2 * clock.FINISHING_SECONDS
        else:
            now.seconds = LIMIT + 2 * clock.FINISHING_SECONDS
        patch.setattr(FrameLevel, "backward", None)  # there is no time for another sweep

    with monkeypatch.context() as patch:
        during(patch, owner, name, call, stop)
        stopped = solved(tmp_path)
    assert stopped.status == status and stopped.cost == pytest.approx(whole.cost, rel=0.2)
    if status == "max_seconds":
        assert stopped.summary["flown"]["cost"] == pytest.approx(stopped.cost, rel=0.1)
        assert "flown particles cost" in stopped.message
    resumed = solved(tmp_path, resume=True)
    assert resumed.status == "converged" and resumed.cost == pytest.approx(whole.cost, rel=1e-4)
    assert len(resumed.history) == len(whole.history)


@pytest.mark.parametrize(
    ("owner", "name", "stage"),
    [
        (run, "choose_scheme", "surveying"),
        (FrameScheme, "first", "laying the first grid"),
        (FrameLevel, "backward", "sweeping"),
    ],
)
def test_a_stop_before_any_result_names_the_stage_and_blames_no_input(monkeypatch, now, owner, name, stage):
    during(monkeypatch, owner, name, 1, lambda: setattr(now, "seconds", 1.1 * LIMIT))
    with pytest.raises(fm.MemhornError, match=f"max_seconds ran out while {stage}.*any result") as caught:
        solved()
    assert not isinstance(caught.value, fm.InputError)


@pytest.mark.parametrize("compiling", [0, 60])
def test_a_tiny_limit_still_gives_a_result_that_is_seconds_away(monkeypatch, now, whole, compiling):
    def survey_slowly():
        with deadline.compiling:
            now.seconds += compiling
        now.seconds += 2

    during(monkeypatch, run, "choose_scheme", 1, survey_slowly)
    rough = solved(settings=dataclasses.replace(SETTINGS, max_seconds=1e-3))
    assert rough.status == "max_seconds" and rough.cost == pytest.approx(whole.cost, rel=0.2)


ONE_RANK_STOPS = """
from fem_memhorn.mesh.planning.planner import Planner
from fem_memhorn.runtime.deadline import check_deadline
import signal, time

def remesh(*_arguments):
    signal.raise_signal(signal.SIGTERM)
    while True:
        check_deadline()
        time.sleep(0.01)

with mock.patch.object(Planner, "finer", remesh):
    assert sketch(problem(), {"unknowns_per_rank": 1}, output="out").status == "interrupted"
assert sketch(problem(), {"unknowns_per_rank": 1}, output="out", resume=True).status == "converged"
"""


@in_ci
def test_a_signal_while_one_rank_meshes_stops_them_all(tmp_path):
    on_ranks(2, ONE_RANK_STOPS, cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("case", [problem(**LINE), problem(drift=["y", "-x"])], ids=["frame", "mesh"])
def test_a_solve_may_be_stopped_at_any_look_at_the_clock(tmp_path, monkeypatch, case):
    """Each look takes a second here, so the limit says which of them stops the solve."""
    looks = itertools.count()
    for module in (clock, deadline):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: next(looks)))
    monkeypatch.setattr(clock, "OVERTIME_SHARE", 0)
    monkeypatch.setattr(deadline.compiling, "seconds", 0.0)
    settings = fm.Settings(particles=1000, cost_tolerance=0.02)

    def attempt(limit, **options):
        with brief_flights():
            return solve(case, dataclasses.replace(settings, max_seconds=limit), check=False, **options)

    whole = attempt(None)
    all_looks = whole.summary["seconds"]["total"]
    endings = []
    for limit in np.sort(np.random.default_rng(0).uniform(1, all_looks, 6)):
        folder = tmp_path / str(limit)
        try:
            endings.append(attempt(limit, output=folder).status)
        except deadline.Stopped:
            assert not endings  # an earlier stop already had a result
        resumed = attempt(None, output=folder, resume=True)
        assert resumed.status == "converged" and resumed.cost == pytest.approx(whole.cost, rel=1e-4)
        assert resumed.summary["decisions"] == whole.summary["decisions"]
    assert "max_seconds" in endings and set(endings) <= {"max_seconds", "converged"}
