"""The cost's error estimate against exact answers. With -s it prints the manual's figures."""

import hopf_cole
import numpy as np
import pytest
from exact import FAMILIES, FAR, Line, far_and_sharp_problems, random_problems
from helpers import brownian_bridge_cost, solve, unflown
from scipy import stats

import fem_memhorn as fm


def test_the_chain_of_jumps_agrees_with_the_closed_form():
    line = Line("0", "0", "exp(-({x} + 0.5)**2/0.2)", "exp(-({x} - 0.5)**2/0.2)", 0.6, FAR)
    assert line.cost() == pytest.approx(brownian_bridge_cost(1, 0.1, 0.6), rel=5e-6)


@pytest.mark.slow
def test_the_hopf_cole_references_agree_with_closed_forms():
    bowl, noise = np.log(3) * 0.6**2 / 2 + (0.5**2 + 0.1) / 3, 0.6  # the terminal cost x², from N(0.5, 0.1)
    assert hopf_cole.Regulator("0", "0", "{x}**2", noise, 0.5, 0.1).cost() == pytest.approx(bowl, rel=1e-7)
    gust = hopf_cole.Regulator("100*(0.3 < t)*(t < 0.31)", "0", "{x}**2", noise, -0.5, 0.1, breaks=(0.3, 0.31))
    assert gust.cost() == pytest.approx(bowl, rel=1e-6)
    assert hopf_cole.planar_cost("0", "x**2 + y**2", noise, [0.5, 0.5], 0.1) == pytest.approx(2 * bowl, rel=1e-5)
    bridge = hopf_cole.bridge_cost(stats.norm(0, 0.1**0.5), stats.norm(1, 0.1**0.5), noise)
    assert bridge == pytest.approx(brownian_bridge_cost(1, 0.1, noise), rel=1e-7)
    # From a point at the centre of a disc, the chance of ending outside it is Rayleigh's.
    outside = np.exp(-(0.5**2) / (2 * noise**2))
    window = -(noise**2) * np.log(1 - outside + outside * np.exp(-1 / noise**2))
    assert hopf_cole.round_window_cost(1, 0.5, 1e-6, noise, 1e-12) == pytest.approx(window, rel=1e-7)
    beside = hopf_cole.round_obstacle_cost(0.3, 0.4, (1.5, 0.04), (2, 0.04))  # the disc is out of the way
    assert beside == pytest.approx(brownian_bridge_cost(0.5, 0.04, 0.4) + brownian_bridge_cost(0, 0.04, 0.4), rel=2e-4)


@pytest.mark.ci
@pytest.mark.slow
@pytest.mark.parametrize("seed", [[0, 1, 3], [1, 1, 1]])
def test_a_frame_settles_where_the_target_leans_on_a_wall(seed):
    problem, exact = FAMILIES["one state, walls"][1](np.random.default_rng(seed))
    solution = solve(problem, fm.Settings())
    assert solution.cost == pytest.approx(exact, rel=1e-3) and solution.summary["epochs"] < 15


def errors_and_estimates(problems):
    errors, estimates = [], []
    for family, problem, exact in problems:
        with unflown():
            solution = solve(problem, fm.Settings())
        errors.append(abs(solution.cost / exact - 1))
        estimates.append(solution.summary["cost_error_estimate"])
        print(f"{family:26} error {errors[-1]:.4%}, estimate {estimates[-1]:.4%}")
    ratios = np.divide(errors, estimates)
    print(f"within the estimate: {(ratios <= 1).sum()} of {len(ratios)}; at worst {ratios.max():.2f} times it")
    print(f"median error {np.median(errors):.4%}, median estimate {np.median(estimates):.4%}")
    return errors, estimates, ratios


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_true_error_lies_within_the_estimate(seed):
    errors, estimates, ratios = errors_and_estimates(random_problems(seed))
    assert len(ratios) >= 60 and (ratios > 1).sum() <= 3 and ratios.max() <= 2
    assert np.median(estimates) < 5 * np.median(errors)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_it_does_so_for_far_and_sharp_features_too(seed):
    ratios = errors_and_estimates(far_and_sharp_problems(seed))[2]
    assert len(ratios) >= 40 and (ratios <= 1).mean() >= 0.95 and ratios.max() <= 3


@pytest.mark.slow
@pytest.mark.parametrize("wanted", ["one state", "one state, walls", "Gaussian", "two states, walls"])
def test_a_tight_cost_tolerance_is_obeyed(wanted):
    problem, exact = FAMILIES[wanted][1](np.random.default_rng(1))
    with unflown():
        solution = solve(problem, fm.Settings(cost_tolerance=1e-4))
    assert solution.summary["cost_error_estimate"] <= 1e-4 and solution.cost == pytest.approx(exact, rel=1e-4)
