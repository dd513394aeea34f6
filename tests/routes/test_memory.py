"""What the search learns during a solve is one record, from which another run can go on."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import problem

import fem_memhorn as fm
from fem_memhorn.frame.planning.survey import survey
from fem_memhorn.routes.search.challenge import Solved
from fem_memhorn.routes.search.memory import Memory

# It claims that all mass pays 5 and stays on the right, where the well on the left costs less than that.
ON_THE_RIGHT = Solved(lambda _, x: x[:, 0] > -1.5, lambda x: np.full(len(x), -5.0), lambda _: 0.0, 5.0)


def routing(**changes):
    entries = {"states": ["x"], "drift": [0], "input": 1, "noise": 0.5, "domain": None, "target": None}
    wells = {"initial": fm.Gaussian([0], 0.1), "terminal_cost": "min(3*(x - 0.5)^2 + 2.2, 3*(x + 2.5)^2)"}
    return survey(problem(**entries | wells | changes)).routing


@pytest.fixture
def challenged():
    found = routing()
    found.challenge(ON_THE_RIGHT, seed=0)
    return found


def test_a_run_that_recalls_a_stored_memory_goes_on_as_the_first_would(challenged, tmp_path):
    np.savez(tmp_path / "memory.npz", **challenged.memory.arrays())
    resumed = routing()
    first_swarm = resumed.swarm
    with np.load(tmp_path / "memory.npz") as arrays:
        resumed.recall(Memory.from_arrays(arrays))
    for run in (challenged, resumed):
        run.hold_rivals()
    assert len(resumed.tubes) > len(resumed.first_tubes)
    assert np.array_equal(resumed.swarm.x, challenged.swarm.x) and not np.array_equal(resumed.swarm.x, first_swarm.x)
    assert resumed.challenge(ON_THE_RIGHT, seed=1) == challenged.challenge(ON_THE_RIGHT, seed=1)


def test_a_memory_that_was_handed_out_stays_as_it_was(challenged):
    memory = challenged.memory
    before = {name: array.copy() for name, array in memory.arrays().items()}
    challenged.hold_rivals()
    challenged.challenge(ON_THE_RIGHT, seed=1)
    np.testing.assert_equal(memory.arrays(), before)


def test_routes_with_other_steps_or_places_are_not_recalled(challenged):
    own = challenged.memory
    from_elsewhere = replace(own, known=replace(own.known, starts=own.known.starts + 10))
    for other in (routing(drift=["-5*x"]).memory, routing(horizon=[0, 2]).memory, from_elsewhere):
        challenged.recall(other)
        assert challenged.memory is own
