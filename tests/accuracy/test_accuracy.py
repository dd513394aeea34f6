"""Long runs at default settings. With -s they print the rows of the manual's accuracy tables."""

import json

import numpy as np
import pytest
from helpers import PROBLEMS, ROOT, SMALL, TINY_FILE, solve_file

pytestmark = pytest.mark.slow

CASES = ROOT / "tests" / "cases"
EXPECTED = {
    str((path.parent / name).relative_to(CASES)): expected
    for path in sorted(CASES.rglob("expected.json"))
    for name, expected in json.loads(path.read_text()).items()
}
AWKWARD = sorted(
    str(path.relative_to(PROBLEMS).with_suffix("")) for path in set(PROBLEMS.rglob("*.toml")) - {SMALL, TINY_FILE}
)
# From Sinkhorn's recursion on the exact transition kernel.
EXACT = {"no_walls/pointlike_start": 1.30935, "no_walls/square_to_disc": 2.20676, "no_walls/ring": 1.26603}
FOR_CI = {"gauss_underactuated", "spring_a_matched", "spring_a_quiet_soft", "oblique_input"}
FOR_CI |= {
    "whole_space/pendulum",
    "whole_space/circle",
    "objectives/position_only",
    "no_walls/ring",
    "shapes/toward_a_point",
}


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.ci] if name in FOR_CI else []) for name in names]


def solved(path, reference=None):
    solution = solve_file(path, check=False)
    found = solution.summary
    estimate, seconds = found["cost_error_estimate"], found["seconds"]
    row = [
        f"`{path.stem}`",
        f"{solution.cost:.5g}",
        "" if estimate is None else f"{estimate:.2%}".replace("0.00%", "<0.01%"),
        f"{reference:.5g} ({solution.cost / reference - 1:+.2%})" if reference else "",
        f"{found['flown']['cost']:.4g}",
        f"{solution.terminal_error:.4f}" if solution.terminal_error else "",
        f"{found['unknowns']:,} × {found['steps']}",
        f"{seconds['solve']:.1f}",
        f"{seconds['total']:.0f}",
    ]
    print(f"\n| {' | '.join(row)} |")
    assert found["flown"]["agrees"] and found["flown"]["cost"] == pytest.approx(solution.cost, rel=0.04)
    return solution


@pytest.mark.parametrize("name", marked(EXPECTED))
def test_reference_cases(name):
    expected = EXPECTED[name]
    solution = solved(CASES / f"{name}.toml", expected.get("cost"))
    assert solution.status == expected["status"]
    if "cost" in expected:
        assert solution.cost == pytest.approx(expected["cost"], rel=expected["within"])
    if "earlier_cost" in expected:
        assert solution.cost == pytest.approx(expected["earlier_cost"], rel=expected["within"])
    if "sure" in expected:
        estimate = solution.summary["cost_error_estimate"]
        assert abs(solution.cost / expected["cost"] - 1) - expected["sure"] <= estimate <= 2 * expected["within"]
    assert expected.get("cost_at_least", -np.inf) <= solution.cost <= expected.get("cost_at_most", np.inf)
    if "error" in expected:
        assert solution.terminal_error == pytest.approx(expected["error"], abs=0.005)
    else:
        most = expected.get("error_at_most", solution.summary["settings"]["tolerance"])
        assert expected.get("error_at_least", 0) <= (solution.terminal_error or 0) <= most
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
    if name in EXACT:
        assert solution.cost == pytest.approx(EXACT[name], rel=2e-3)
    assert solution.summary["soft_target"] or solution.terminal_error <= 0.005
