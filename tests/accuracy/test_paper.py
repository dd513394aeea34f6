"""The paper's example and its plain algorithm."""

import numpy as np
import pytest
from helpers import brief_flights, in_ci, solve
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from spring_mass import spring

import fem_memhorn as fm
from fem_memhorn.mesh.stored import MeshFields
from fem_memhorn.recursion.objective import hilbert_distance

PLAIN = {"acceleration": "none", "lambda_": 1, "hilbert_tolerance": 0.01, "particles": 1000}
# The interval of x1, the most mass that can end there, the target's mass there, and the least error.
BOUNDS = {"a": ((-0.7, 0), 0.592, 0.906, 0.31), "b": ((-0.5, 0.5), 0.732, 0.931, 0.19)}


def best_chance(low, high, cells):
    """v(0, x1) for ∂t v + |∂x v| + ½ ∂xx v = 0, where v(1) marks the interval and the walls reflect."""
    h = 2 / cells
    x = -1 + h * (np.arange(cells) + 0.5)
    v, steps = 1.0 * ((x > low) & (x < high)), round(2 / h**2)
    for _ in range(steps):
        padded = np.pad(v, 1, "edge")
        v = v + (abs(padded[2:] - padded[:-2]) / (2 * h) + np.diff(padded, 2) / (2 * h**2)) / steps
    return x, v


@pytest.mark.parametrize("pair", BOUNDS)
def test_no_control_reaches_the_published_targets(pair):
    (low, high), most, asked, least = BOUNDS[pair]
    x, chance = best_chance(low, high, 200)
    points, case = np.stack(np.meshgrid(x, x, indexing="ij"), -1).reshape(-1, 2), spring(pair, 1.0)
    start, target = (density(points).reshape(200, 200).sum(1) for density in (case.initial, case.target))
    possible, wanted = chance @ start / start.sum(), target[(x > low) & (x < high)].sum() / target.sum()
    assert (possible, wanted) == pytest.approx((most, asked), abs=2e-3)
    assert wanted - possible > least


def test_plain_algorithm_meets_its_hilbert_test_with_penalty_one():
    solution = solve(spring("a", 1.0, penalty=1), fm.Settings(**PLAIN, mesh_size=0.1, steps=16))
    last, stability = solution.history[-1], solution.summary["stability"]
    assert max(last["hilbert_phi"], last["hilbert_phi_hat"]) <= 0.01 < solution.history[-2]["hilbert_phi"]
    assert len(solution.history) < 20 and all(record["accepted"] for record in solution.history)
    # The penalty alone shrinks each step by γ/(γ + λ) = ½.
    assert 0.1 < stability["contraction_ratio"] <= 0.5
    # λG − Σ = diag(−1, 0).
    assert not stability["mismatch_is_positive_semidefinite"]
    assert (stability["mismatch_norm"], stability["mismatch_least_eigenvalue"]) == pytest.approx((1, -1))
    fields = MeshFields(solution.folder)
    shares = [(fields[f"reaction_rate/{k}"][:, 0] < 0) @ fields["volumes"] / 4 for k in range(len(fields.times))]
    assert stability["reaction_rate_negative_share"] == pytest.approx(np.trapezoid(shares, fields.times), abs=1e-3)


def test_plain_algorithm_takes_an_initial_guess_and_ends_at_the_same_point():
    settings = fm.Settings(**PLAIN, mesh_size=0.1, steps=16)
    with brief_flights():
        flat, tilted = (solve(spring("a", 1.0, penalty=1), settings, start=start) for start in (None, "exp(3*x2)"))
    assert tilted.history[0]["cost"] > 2 * flat.history[0]["cost"]
    assert tilted.cost == pytest.approx(flat.cost, rel=5e-3)


@in_ci
def test_plain_algorithm_on_the_published_hard_target_ends_with_finite_numbers():
    solution = solve(spring("a", 1.0), fm.Settings(**PLAIN, mesh_size=0.125, steps=16), check=False)
    assert solution.status in ("max_epochs", "stalled")
    assert len(solution.history) <= 200
    assert np.isfinite(solution.cost) and solution.terminal_error > 0.31


@in_ci
def test_an_unreachable_target_raises_with_the_best_policy_and_the_tradeoff():
    with pytest.raises(fm.NotConverged, match="enlarge the domain") as caught:
        solve(spring("b", 1.0), fm.Settings())
    solution = caught.value.solution
    assert solution.status == "target_not_reached" and solution.summary["flown"]["agrees"]
    assert 0.19 < solution.terminal_error < 0.43
    costs, errors = ([row[key] for row in solution.summary["tradeoff"]] for key in ("cost", "terminal_error"))
    assert len(costs) > 1 and costs == sorted(costs) and errors == sorted(errors, reverse=True)


positive = arrays(float, 7, elements=st.floats(1e-3, 1e3))


def distance(a, b):
    return hilbert_distance(np.log(a), np.log(b))


@given(positive, positive, positive, st.floats(1e-6, 1e6))
def test_hilbert_distance_is_a_projective_metric(a, b, c, scale):
    assert distance(a, b) == pytest.approx(np.log((a / b).max() / (a / b).min()), abs=1e-9)
    assert distance(a, b) == pytest.approx(distance(b, a), abs=1e-9)
    assert distance(a, scale * a) < 1e-9
    assert distance(a, c) <= distance(a, b) + distance(b, c) + 1e-9
    assert distance(c / a, c / b) == pytest.approx(distance(a, b), abs=1e-9)


@given(positive, positive, arrays(float, (7, 7), elements=st.floats(0.5, 2)))
def test_a_positive_matrix_contracts_by_birkhoffs_ratio(a, b, matrix):
    diameter = max(distance(u, v) for u in matrix.T for v in matrix.T)
    assert distance(matrix @ a, matrix @ b) <= np.tanh(diameter / 4) * distance(a, b) + 1e-9
