"""Long runs at default settings. With -s they print the rows of the manual's accuracy tables."""

import json

import numpy as np
import pytest
from helpers import PROBLEMS, ROOT, SMALL, TINY_FILE, solve_file

pytestmark = pytest.mark.slow

CASES = ROOT / "tests" / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())
AWKWARD = sorted(path.stem for path in set(PROBLEMS.glob("*.toml")) - {SMALL, TINY_FILE})
FOR_CI = {"gauss_underactuated", "spring_a_matched", "spring_a_quiet_soft", "oblique_input"}


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.ci] if name in FOR_CI else []) for name in names]


def solved(path):
    solution = solve_file(path, check=False)
    found = solution.summary
    print(
        f"\n| `{path.stem}` | {solution.cost:.5g} | {found['flown']['cost']:.5g} | {solution.terminal_error:.4f} "
        f"| {found['unknowns']:,} × {found['steps']} | {found['epochs']} | {found['seconds']['total']:.0f} |"
    )
    assert found["flown"]["agrees"] and found["flown"]["cost"] == pytest.approx(solution.cost, rel=0.04)
    return solution


@pytest.mark.parametrize("name", marked(EXPECTED))
def test_reference_cases(name):
    solution, expected = solved(CASES / f"{name}.toml"), EXPECTED[name]
    assert solution.status == expected["status"]
    if "cost" in expected:
        assert solution.cost == pytest.approx(expected["cost"], rel=expected["within"])
    if "sure" in expected:
        estimate = solution.summary["cost_error_estimate"]
        assert abs(solution.cost / expected["cost"] - 1) - expected["sure"] <= estimate <= 2 * expected["within"]
    if "error" in expected:
        assert solution.terminal_error == pytest.approx(expected["error"], abs=0.005)
    else:
        most = expected.get("error_at_most", solution.summary["settings"]["tolerance"])
        assert expected.get("error_at_least", 0) <= solution.terminal_error <= most
    if law := expected.get("law"):
        x = np.random.default_rng(0).multivariate_normal(law["mean"], law["cov"], 5000)
        exact = x @ np.transpose(law["gain"]) + law["offset"]
        assert np.linalg.norm(solution.control(law["t"], x) - exact) <= (
            0.02 if x.shape[1] < 3 else 0.05
        ) * np.linalg.norm(exact)


@pytest.mark.parametrize("name", marked(AWKWARD))
def test_awkward_problems(name):
    solution = solved(PROBLEMS / f"{name}.toml")
    assert solution.status == "converged"
    assert solution.summary["soft_target"] or solution.terminal_error <= 0.005
