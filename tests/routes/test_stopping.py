"""The search, the Gaussian guess and the planning watch the deadline, and keep the horizon's own ends."""

import itertools

import numpy as np
import pytest
from helpers import problem

import fem_memhorn as fm
from fem_memhorn.frame.geometry.grid import Kind
from fem_memhorn.frame.planning.planner import Planner
from fem_memhorn.frame.planning.survey import survey
from fem_memhorn.routes.gaussian.steering import steer
from fem_memhorn.runtime.deadline import Deadline, Stopped, watching


def line(**changes):
    entries = {"states": ["x"], "drift": ["-x^3"], "input": 1, "noise": 0.5, "domain": None}
    ends = {"initial": fm.Gaussian([0], 0.1), "target": fm.Gaussian([1], 0.1)}
    return problem(**entries | ends | changes)


def signal_at(look):
    """It is seen by that one look alone, so a stage that swallowed `Stopped` would run to its end."""
    looks = itertools.count()
    return Deadline(is_signalled=lambda: next(looks) == look)


@pytest.fixture(scope="module")
def surveyed():
    return survey(line(horizon=[0.2, 0.9]))


@pytest.mark.parametrize("look", [0, 30, 300, 3000])
def test_a_survey_stops_wherever_the_signal_comes(look):
    with watching(signal_at(look)), pytest.raises(Stopped):
        survey(line())


def test_the_gaussian_rounds_do_not_take_a_stop_for_a_failed_round(surveyed):
    with watching(signal_at(10)), pytest.raises(Stopped):
        steer(surveyed.sketch.ends, surveyed.guess.path, 0.25, 100.0)


@pytest.mark.parametrize("kind", list(Kind))
def test_planning_stops(surveyed, kind):
    with watching(signal_at(10)), pytest.raises(Stopped):
        Planner(fm.Settings(), surveyed).pilot(kind)


@pytest.mark.parametrize("kind", list(Kind))
def test_a_frame_ends_at_the_very_end_of_the_horizon(surveyed, kind):
    assert 0.2 + (0.9 - 0.2) < 0.9
    grid = Planner(fm.Settings(), surveyed).pilot(kind)
    assert np.array_equal(grid.times[[0, -1]], [0.2, 0.9])
    assert np.array_equal(grid.frame.times[[0, -1]], [0.2, 0.9])
