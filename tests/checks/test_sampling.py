"""The longest hold, against closed forms for a sampled linear loop."""

import numpy as np
import pytest
from helpers import problem, summary

import fem_memhorn as fm
from fem_memhorn.checks.loop import ClosedLoop
from fem_memhorn.checks.sampling import Sampling
from fem_memhorn.runtime.deadline import Deadline, Stopped, watching
from fem_memhorn.survey import find_instants, space_of, with_instants


def longest_hold(case, gain, starts, negligible_cost=1e-3, work=10**7):
    loop = ClosedLoop(case, space_of(case), lambda t, x: -gain * x)
    times = with_instants(np.linspace(*case.horizon, 201), find_instants(case, starts))
    return Sampling(loop, starts, times, negligible_cost, 0.005, [0]).longest_hold(work)


def line(**changes):
    entries = {"states": ["x"], "drift": [0], "input": 1, "noise": 1, "domain": None, "initial": fm.Gaussian([0], 1)}
    return problem(**entries | changes)


def regulator_cost(gain, period, span):
    """Of dx = −gain x(tk) dt + dw under ½(gain² x² + u²), from the steady state of the continuous loop."""
    variance, total, g, h = 1 / (2 * gain), 0.0, gain, period
    for _ in range(round(span / h)):
        total += g**2 / 2 * (variance * (2 * h - g * h**2 + g**2 * h**3 / 3) + h**2 / 2)
        variance = variance * (1 - g * h) ** 2 + h
    return total * span / (round(span / h) * h)


@pytest.mark.parametrize("gain, work", [(1, 10**7), (8, 10**7), (8, 0)])
def test_the_hold_costs_a_regulator_two_percent(gain, work):
    case = line(horizon=[0, 4], target=None, state_cost=f"{gain**2 / 2}*x^2", terminal_cost=0)
    starts, cost = np.random.default_rng(1).normal(0, (2 * gain) ** -0.5, (500, 1)), 2 * gain
    period = longest_hold(case, gain, starts, work=work)["period"]
    assert 0.011 < regulator_cost(gain, period, 4) / cost - 1 < 0.023


@pytest.mark.parametrize(
    "added",
    [
        {"state_cost": "2*x^2 + 1000"},
        {"state_cost": "2*x^2 - 1 + 100*sin(pi*t)"},
        {"terminal_cost": -1000},
        {"waypoints": [fm.Waypoint(2, cost=1000)]},
        {"crowd": fm.Crowd(pair_cost="1000 + 0*x_other")},
    ],
)
def test_a_cost_that_no_policy_changes_leaves_the_hold_as_it_is(added):
    regulator = {"horizon": [0, 4], "target": None, "state_cost": "2*x^2", "terminal_cost": 0}
    regulator["waypoints"] = [fm.Waypoint(2, cost=0)]
    starts = np.random.default_rng(1).normal(0, 0.5, (100, 1))
    plain = longest_hold(line(**regulator), 2, starts, work=0)
    hold = longest_hold(line(**regulator | added), 2, starts, work=0)
    assert hold["period"] == plain["period"] < 1
    assert hold["trials"][0] == pytest.approx(plain["trials"][0])


def test_a_target_shortens_it_until_little_mass_moves():
    case = line(noise=0.1, target=fm.Gaussian([0], 1))
    starts = np.random.default_rng(1).normal(5, 1, (500, 1))
    period = longest_hold(case, 1, starts, negligible_cost=1e6)["period"]
    # The mean falls short by 5 h/2e, the deviation is about 1/e, and a shift of δ deviations moves 0.4 δ of the mass.
    assert 0.006 < 0.4 * 5 * period / 2 < 0.015


def test_a_loop_that_a_long_hold_blows_up_still_gets_a_period():
    case = line(drift=["x^3"], horizon=[0, 3], target=None, state_cost="x^2", terminal_cost=0)
    hold = longest_hold(case, 30, np.random.default_rng(1).normal(0, 0.1, (500, 1)))
    assert 0 < hold["period"] < 0.1 / 30


def test_the_trials_stop_at_the_deadline():
    with watching(Deadline(end=0)), pytest.raises(Stopped):
        longest_hold(line(target=fm.Gaussian([0], 1)), 1, np.zeros((500, 1)))


def test_the_summary_and_the_header_give_it(small_result, tmp_path):
    period = summary(small_result)["hold"]["period"]
    fm.load_policy(small_result / "policy.npz").export(tmp_path, max_bytes=20_000)
    value = (tmp_path / "policy.h").read_text().split("#define policy_PERIOD ")[1].split("f\n")[0]
    assert 0 < period < 1 and float(value) == pytest.approx(period)
