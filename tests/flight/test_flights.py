"""Flights on horizons whose times round."""

import numpy as np
import pytest
from helpers import problem

import fem_memhorn as fm
from fem_memhorn.flight.hold import held
from fem_memhorn.flight.particles import fly
from fem_memhorn.survey import Instants, space_of, with_instants

LINE = {"states": ["x"], "drift": [0], "input": 1, "noise": 1, "domain": None, "initial": fm.Gaussian([0], 1)}
HORIZONS = [(0.2, 0.9), (-5.0, 0.1), (1.7e9 + 0.2, 1.7e9 + 0.9)]


def standing_still(t, x):
    return 0 * x


@pytest.mark.parametrize("floats_off", [-1, 0, 1])
@pytest.mark.parametrize("horizon", HORIZONS)
def test_every_condition_is_paid_once_though_the_last_time_rounds(horizon, floats_off):
    """Released policies hold such times."""
    t0, t1 = horizon
    stop = t0 + 0.3 * (t1 - t0)
    objective = {"target": None, "terminal_cost": lambda t, x: x[:, 0] * (t == t1)}
    case = problem(**LINE | objective, horizon=horizon, waypoints=[fm.Waypoint(stop, cost="10*x")])
    times = with_instants(np.linspace(t0, t1, 9), Instants(np.array([stop])))
    times[-1] += floats_off * np.spacing(max(abs(t0), abs(t1)))
    for law, steps in [(standing_still, times), held(standing_still, times, 0.1)]:
        *_, last = fly(case, space_of(case), law, np.array([[3.0]]), steps, lambda p: np.zeros((1, p)))
        assert last.parts[:, 0].tolist() == [0, 0, 3, 30]


@pytest.mark.parametrize("horizon", HORIZONS)
def test_a_sampled_controller_reads_on_its_period(horizon):
    readings = []
    period = (horizon[1] - horizon[0]) / 700
    law, times = held(lambda t, x: readings.append(t), np.linspace(*horizon, 4), period)
    for t in times:
        law(t, None)
    assert np.all(np.diff(times) > 0) and times[-1] == horizon[1]
    assert (np.array(readings) - horizon[0]) / period == pytest.approx(np.arange(700), abs=1e-3)
