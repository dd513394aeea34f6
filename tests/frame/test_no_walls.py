"""Whole solves on a moving frame, against exact answers."""

import dataclasses

import numpy as np
import pytest
from helpers import PROBLEMS, brief_flights, cli, edited, in_ci, problem, solve, summary
from linear_gaussian import Exact, LinearGaussian

import fem_memhorn as fm

INF = np.inf
FEW = fm.Settings(particles=2000)
CART = LinearGaussian(
    np.array([[0, 1], [0, 0.0]]),
    np.array([[0], [1.0]]),
    np.array([[0], [0.5]]),
    np.zeros((2, 2)),
    fm.Gaussian([-0.7, 0], 0.04 * np.eye(2)),
    fm.Gaussian([0.7, 0], 0.04 * np.eye(2)),
    duration=2,
)


def cart(**changes):
    entries = {"drift": ["y", 0], "input": [[0], [1]], "noise": [[0], [0.5]], "horizon": [0, 2], "domain": None}
    return problem(**entries | {"initial": CART.initial, "target": CART.target} | changes)


def line(**changes):
    """Brownian motion of one state."""
    entries = {"states": ["x"], "drift": [0], "input": 1, "noise": 0.5, "domain": None}
    return problem(**entries | {"initial": fm.Gaussian([0], 0.1), "target": fm.Gaussian([1], 0.1)} | changes)


def quick(case, settings=FEW, **options):
    with brief_flights():
        return solve(case, settings, **options)


def static_bridge(x, start, target, kernel, lam):
    """The exact cost for matched channels: λ KL of the best coupling from the uncontrolled one."""
    start, target, kernel = start / start.sum(), target / target.sum(), kernel / kernel.sum(1, keepdims=True)
    scale = np.ones(len(x))
    for _ in range(2000):
        scale = target / (start / (kernel @ scale) @ kernel)
    return lam * (target @ np.log(scale + 1e-300) - start @ np.log(kernel @ scale))


def line_cost(target):
    x = np.linspace(-3, 4, 700)
    return static_bridge(x, np.exp(-5 * x**2), target(x), np.exp(-2 * (x[:, None] - x) ** 2), 0.25)


@pytest.fixture(scope="module")
def cart_solution(tmp_path_factory):
    return solve(cart(), FEW, output=tmp_path_factory.mktemp("cart"))


@pytest.fixture(scope="module")
def line_solution():
    return quick(line())


def test_a_cart_with_noise_on_its_force_matches_its_riccati_solution(cart_solution):
    exact = Exact(CART)
    assert cart_solution.cost == pytest.approx(exact.cost, rel=5e-4)
    for t in (0.13, 1.0, 1.9):
        mean, covariance = exact.moments(t)
        x = np.random.default_rng(0).multivariate_normal(mean, covariance, 500)
        miss = cart_solution.control(t, x) - exact.control(t, x)
        assert np.linalg.norm(miss) < 0.01 * np.linalg.norm(exact.control(t, x))
        assert cart_solution.density(t, x) == pytest.approx(
            cart(target=fm.Gaussian(mean, covariance)).target(x), abs=0.05
        )


def test_beyond_the_frame_the_policy_brings_the_state_back(cart_solution):
    far = np.array([[-9, 0], [6, 5], [0, -12]]).repeat(50, axis=0)
    assert not cart_solution.density(0, far).any()
    ends = cart_solution.simulate(far).states[-1]
    assert (np.linalg.norm(ends - [0.7, 0], axis=1) < 0.2 * np.linalg.norm(far, axis=1)).all()


def test_a_frame_policy_takes_batches_and_single_points(cart_solution):
    policy, x = fm.load_policy(cart_solution.folder), np.random.default_rng(0).normal(size=(400, 2))
    assert policy(0.7, x)[:3] == pytest.approx(np.array([policy(0.7, point) for point in x[:3]]))
    assert policy(0.7, np.zeros((0, 2))).shape == (0, 1) and policy(9, x[0]) == policy(2, x[0])
    slope = (cart_solution.value(1, [0, 1.01]) - cart_solution.value(1, [0, 0.99])) / 0.02
    assert policy(1, [0, 1]) == pytest.approx([slope], abs=0.01)


def test_two_modes_on_a_line():
    solution = quick(line(target="exp(-(x - 2)^2/0.1) + exp(-(x + 1)^2/0.2)"))
    exact = line_cost(lambda x: np.exp(-((x - 2) ** 2) / 0.1) + np.exp(-((x + 1) ** 2) / 0.2))
    assert solution.cost == pytest.approx(exact, rel=2e-3)


@in_ci
def test_a_target_with_edges():
    exact = line_cost(lambda x: np.clip((0.5 - abs(x - 1)) / 0.01 + 0.5, 0, 1))
    assert solve(line(target="abs(x - 1) < 0.5"), FEW).cost == pytest.approx(exact, rel=5e-3)


@in_ci
def test_on_a_ring_the_mass_goes_both_ways_and_the_policy_takes_any_angle():
    ring = fm.Box([[0, "2*pi"]], periodic=["x"])
    solution = solve(line(domain=ring, noise=0.8, target=fm.Gaussian([-3], 0.2)), FEW)
    x = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    wrapped = lambda d, variance: sum(np.exp(-((d + 2 * np.pi * k) ** 2) / (2 * variance)) for k in range(-2, 3))  # noqa: E731
    exact = static_bridge(x, wrapped(x, 0.1), wrapped(x + 3, 0.2), wrapped(x[:, None] - x, 0.64), 0.64)
    assert solution.cost == pytest.approx(exact, rel=2e-3)
    assert solution.control(0.5, [1.5])[0] > 1 > -1 > solution.control(0.5, [-1.5])[0]
    assert solution.control(0.5, [1.5 + 200 * np.pi]) == pytest.approx(solution.control(0.5, [1.5]))


@in_ci
def test_one_wall_reflects():
    """By the method of images."""
    solution = solve(line(domain=fm.Box([[0, INF]]), target=fm.Gaussian([0.6], 0.1)), FEW)
    x = (np.arange(500) + 0.5) / 125
    kernel = np.exp(-2 * (x[:, None] - x) ** 2) + np.exp(-2 * (x[:, None] + x) ** 2)
    exact = static_bridge(x, np.exp(-5 * x**2), np.exp(-5 * (x - 0.6) ** 2), kernel, 0.25)
    assert solution.cost == pytest.approx(exact, rel=3e-3)


def test_units_do_not_matter(line_solution):
    length, seconds, price = 1e-7, 3e-4, 1e9
    rescaled = line(
        horizon=[1000 * seconds, 1001 * seconds],
        input=length / seconds,
        noise=0.5 * length / np.sqrt(seconds),
        control_weight=price / seconds,
        initial=fm.Gaussian([100 * length], 0.1 * length**2),
        target=fm.Gaussian([101 * length], 0.1 * length**2),
    )
    assert quick(rescaled).cost / price == pytest.approx(line_solution.cost, rel=1e-4)


def test_very_wide_limits_give_the_unlimited_cost(line_solution):
    assert quick(line(input_limits=[[-1e3, 1e3]])).cost == pytest.approx(line_solution.cost, rel=5e-4)


def test_a_terminal_cost_alone_gives_the_regulator():
    """V = P x²/2 with P = 4/(5 − 4t), and the noise adds σ² log(5)/2."""
    solution = quick(line(target=None, terminal_cost="2*x^2", initial=fm.Gaussian([1], 0.1)))
    assert solution.cost == pytest.approx(0.4 * 1.1 + 0.125 * np.log(5), rel=2e-4)
    assert solution.terminal_error is None


def test_a_target_out_of_the_limits_reach_is_named_soon():
    case = line(input_limits=[[-1, 0.5]], target=fm.Gaussian([4], 0.1))
    solution = solve(case, FEW, check=False)
    assert solution.status == "target_not_reached" and "input_limits" in solution.message
    assert solution.cost == pytest.approx(0.5**2 / 2, rel=0.01) and len(solution.history) < 20
    assert solution.control(0.5, [[0], [-50], [50]]).max() <= 0.5


def test_a_target_on_one_state_leaves_the_other_alone(line_solution):
    case = problem(
        domain=None, noise=0.5, initial=fm.Gaussian([3, 0], 0.1), target=fm.Gaussian([1], 0.1), target_states="y"
    )
    solution = quick(case)
    assert solution.cost == pytest.approx(line_solution.cost, rel=1e-3)
    assert solution.control(0.5, [3.2, 0.4])[0] == pytest.approx(0, abs=1e-3)


@in_ci
def test_a_warm_start_needs_no_pilot():
    case = line(target="exp(-(x - 1)^4)")
    cold = quick(case)
    warm = quick(case, start=cold)
    assert warm.cost == pytest.approx(cold.cost, rel=1e-3) and len(warm.history) < len(cold.history)
    assert warm.summary["levels"][0]["outcome"] == "done"


@in_ci
def test_stopping_after_every_few_epochs_changes_nothing(tmp_path):
    case = line(target="exp(-(x - 1)^4)")
    for limit in (1, 3, 5, 100):
        part = quick(case, dataclasses.replace(FEW, max_epochs=limit), output=tmp_path, resume=True, check=False)
    assert part.status == "converged" and part.cost == pytest.approx(quick(case).cost, rel=1e-4)
    with pytest.raises(fm.StorageError, match="domain has changed"):
        quick(line(target="exp(-(x - 1)^4)", domain=fm.Box([[-9, INF]])), output=tmp_path, resume=True)


@in_ci
@pytest.mark.parametrize("name", ["van_der_pol", "rotor", "unicycle"])
def test_a_run_resumes_on_other_ranks_with_the_serial_answer(tmp_path, name):
    source = PROBLEMS / "no_walls" / f"{name}.toml"
    solver = "[solver]\nunknowns_per_rank = 20\nparticles = 2000\nmax_epochs = {}\n\n[initial]"
    case, settings = fm.load_problem(edited(tmp_path, "[initial]", solver.format(2), source))
    quick(case, settings, output=tmp_path / "out", check=False)
    run = cli(
        "solve", edited(tmp_path, "[initial]", solver.format(99), source), "-o", tmp_path / "out", "--resume", ranks=2
    )
    assert run.returncode == 0, run.stderr
    shared = summary(tmp_path / "out")
    assert shared["levels"][-1]["ranks"] == 2
    assert shared["cost"] == pytest.approx(quick(case, FEW, check=False).cost, rel=2e-4)


@in_ci
def test_singular_noise_in_a_box_that_is_hardly_touched_costs_the_same(cart_solution):
    walled = solve(cart(domain=fm.Box([[-2, 2], [-2, 3]])), FEW)
    assert walled.cost == pytest.approx(cart_solution.cost, rel=3e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": list("abcde")}, "at most 4"),
        ({"target": "1 + x^2"}, "does not die away"),
        ({"input": [[0], [0]]}, "nothing can be steered"),
        ({"domain": fm.Box([[-INF, INF]] * 2, periodic="x")}, "needs a finite interval"),
        ({"domain": fm.Box([[0, 1]] * 2, periodic="z")}, "unknown state 'z'"),
        ({"domain": fm.Box([[-2, 2]] * 2, [fm.Hole([0, 1], 0.2)])}, "high state_cost"),
        ({"domain": fm.Box([[-2, 2], [-INF, INF]], [fm.Hole([0, 1], 0.2)])}, "high state_cost"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_its_cause(changes, message):
    with pytest.raises(fm.InputError, match=message):
        solve(cart(**changes))
