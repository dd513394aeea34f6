"""The cost's error estimate against exact answers. With -s it prints the manual's figures."""

import numpy as np
import pytest
from exact import FAMILIES, FAR, Line, random_problems
from helpers import brownian_bridge_cost, solve, unflown

import fem_memhorn as fm


def test_the_chain_of_jumps_agrees_with_the_closed_form():
    line = Line("0", "0", "exp(-({x} + 0.5)**2/0.2)", "exp(-({x} - 0.5)**2/0.2)", 0.6, FAR)
    assert line.cost() == pytest.approx(brownian_bridge_cost(1, 0.1, 0.6), rel=5e-6)


@pytest.mark.ci
@pytest.mark.slow
@pytest.mark.parametrize("seed", [[0, 1, 3], [1, 1, 1]])
def test_a_frame_settles_where_the_target_leans_on_a_wall(seed):
    problem, exact = FAMILIES["one state, walls"][1](np.random.default_rng(seed))
    solution = solve(problem, fm.Settings())
    assert solution.cost == pytest.approx(exact, rel=1e-3) and solution.summary["epochs"] < 15


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_true_error_lies_within_the_estimate(seed):
    errors, estimates = [], []
    for family, problem, exact in random_problems(seed):
        with unflown():
            solution = solve(problem, fm.Settings())
        errors.append(abs(solution.cost / exact - 1))
        estimates.append(solution.summary["cost_error_estimate"])
        print(f"{family:20} error {errors[-1]:.4%}, estimate {estimates[-1]:.4%}")
    ratios = np.divide(errors, estimates)
    print(f"within the estimate: {(ratios <= 1).sum()} of {len(ratios)}; at worst {ratios.max():.2f} times it")
    print(f"median error {np.median(errors):.4%}, median estimate {np.median(estimates):.4%}")
    assert len(ratios) >= 60 and (ratios > 1).sum() <= 3 and ratios.max() <= 2
    assert np.median(estimates) < 5 * np.median(errors)


@pytest.mark.slow
@pytest.mark.parametrize("wanted", ["one state", "one state, walls", "Gaussian", "two states, walls"])
def test_a_tight_cost_tolerance_is_obeyed(wanted):
    problem, exact = FAMILIES[wanted][1](np.random.default_rng(1))
    with unflown():
        solution = solve(problem, fm.Settings(cost_tolerance=1e-4))
    assert solution.summary["cost_error_estimate"] <= 1e-4 and solution.cost == pytest.approx(exact, rel=1e-4)
