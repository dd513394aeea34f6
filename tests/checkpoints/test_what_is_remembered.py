"""What a resumed solve must still know: the last sound result, and the routes that a challenge has found."""

import dataclasses
import shutil
from unittest import mock

import pytest
from helpers import ROOT, brief_flights, problem, solve
from hopf_cole import Regulator
from mpi4py import MPI  # noqa: F401  # loads the library that DOLFINx needs

import fem_memhorn as fm
from fem_memhorn.errors import SweepFailed
from fem_memhorn.frame.level import FrameLevel
from fem_memhorn.routes.search.finder import Finder

TWO_WELLS = "min(3*({x} - 0.5)**2 + 2.2, 3*({x} + 2.5)**2)"
WIDENED = "a better route lies beyond the frame"


def solved(terminal_cost, output, max_epochs=None):
    entries = {"states": ["x"], "drift": [0], "input": 1, "noise": 0.5, "domain": None, "target": None}
    case = problem(initial=fm.Gaussian([0], 0.1), terminal_cost=terminal_cost.format(x="x"), **entries)
    with brief_flights():
        return solve(case, fm.Settings(particles=1000, max_epochs=max_epochs), output=output, resume=True, check=False)


def exact(terminal_cost):
    return Regulator("0", "0", terminal_cost, 0.5, 0, 0.1, reach=8).cost()


@pytest.fixture
def blind(monkeypatch):
    """The first search finds only the routes to the well on the right."""
    search = Finder.search

    def right_only(finder):
        search(finder)
        known = finder.memory.known
        finder.memory = dataclasses.replace(finder.memory, known=known[known.x[-1, :, 0] > 0])
        return finder.contenders()

    monkeypatch.setattr(Finder, "search", right_only)


def resume_after_widening(folder):
    """A resumed solve that had forgotten the left well would fail to hold it on its next frame."""
    held = []
    finer = FrameLevel.finer

    def spy(level, *arguments):
        held.extend(tube.means[-1, 0] for tube in level._context.survey.routing.tubes)
        return finer(level, *arguments)

    with mock.patch.object(FrameLevel, "finer", spy):
        resumed = solved(TWO_WELLS, folder)
    assert min(held) < -1 and resumed.cost == pytest.approx(exact(TWO_WELLS), rel=1e-3)
    assert [decision["reason"] for decision in resumed.summary["decisions"]].count(WIDENED) == 1
    return resumed


def test_rival_routes_are_still_held(tmp_path, blind):
    whole = solved(TWO_WELLS, tmp_path / "whole")
    (widened_at,) = (decision["epoch"] for decision in whole.summary["decisions"] if decision["reason"] == WIDENED)
    assert solved(TWO_WELLS, tmp_path / "parts", widened_at).status == "max_epochs"
    resumed = resume_after_widening(tmp_path / "parts")
    assert resumed.summary["decisions"] == whole.summary["decisions"]
    assert resumed.cost == pytest.approx(whole.cost, rel=1e-6)


def test_stored_routes_still_open(tmp_path, blind):
    """It is a checkpoint of version 6, stopped just after the widening as in the test above. Never regenerate it."""
    shutil.copytree(ROOT / "tests" / "stored" / "routes", tmp_path / "checkpoint")
    resume_after_widening(tmp_path)


def test_the_last_sound_result_is_still_there_to_go_back_to(tmp_path, monkeypatch):
    bowl = "2*({x} - 1)**2"
    backward = FrameLevel.backward

    def only_on_the_pilot(level, *arguments, **options):
        if not level.size.pilot or level._grid.layout:
            raise SweepFailed("made up")
        return backward(level, *arguments, **options)

    stopped = solved(bowl, tmp_path, max_epochs=1)
    assert stopped.summary["decisions"][-1]["action"] == "refine"
    monkeypatch.setattr(FrameLevel, "backward", only_on_the_pilot)
    resumed = solved(bowl, tmp_path)
    assert resumed.status == "stalled" and "result of an earlier one" in resumed.message
    assert resumed.cost == pytest.approx(exact(bowl), rel=0.01)
