"""Whole solves, against exact answers and symmetries."""

import dataclasses

import numpy as np
import pytest
from helpers import (
    QUICK,
    ROOT,
    SMALL,
    TINY,
    brief_flights,
    brownian_bridge_cost,
    in_ci,
    problem,
    sketch,
    sketch_file,
    solve,
    summary,
)
from linear_gaussian import BOX, DAMPED_MASS, Exact, LinearGaussian
from mpi4py import MPI

import fem_memhorn as fm
from fem_memhorn.driver.schemes import choose_scheme
from fem_memhorn.mesh import answer
from fem_memhorn.mesh.level import MeshLevel

BRISK = dataclasses.replace(QUICK, particles=1000)


BROWNIAN = brownian_bridge_cost(1, 0.1, 0.7) + brownian_bridge_cost(0, 0.1, 0.5)


def test_the_riccati_reference_agrees_with_the_closed_form():
    ends = (fm.Gaussian([x, 0], 0.1 * np.eye(2)) for x in (-0.5, 0.5))
    exact = Exact(LinearGaussian(np.zeros((2, 2)), np.eye(2), np.diag([0.7, 0.5]), np.zeros((2, 2)), *ends))
    assert exact.cost == pytest.approx(BROWNIAN, rel=1e-6)


OBLIQUE = dataclasses.replace(
    DAMPED_MASS, b=np.array([[0.6], [1.0]]), sigma=np.array([[0.4, 0.2], [0, 0.8]]), q=np.eye(2), duration=1.5
)
OBLIQUE.target = fm.Gaussian([-0.3, 0.1], np.array([[0.12, 0.03], [0.03, 0.15]]))


@in_ci
@pytest.mark.parametrize(("case", "box"), [(DAMPED_MASS, BOX), (OBLIQUE, [[-2, 2], [-2.6, 2.2]])])
def test_mismatched_linear_gaussian_matches_its_riccati_solution(case, box):
    exact, solution = Exact(case), solve(case.problem(box), fm.Settings(tolerance=0.001, particles=1000))
    assert exact.miss < 1e-7 and not solution.summary["channels_match"]
    assert solution.terminal_error <= 0.001
    assert solution.cost == pytest.approx(exact.cost, rel=0.01)
    t = case.duration / 2
    mean, covariance = exact.moments(t)
    x = np.random.default_rng(0).multivariate_normal(mean, covariance, 1000)
    assert np.linalg.norm(solution.control(t, x) - exact.control(t, x)) < 0.03 * np.linalg.norm(exact.control(t, x))
    density = problem(target=fm.Gaussian(mean, covariance)).target(x)
    assert abs(solution.density(t, x) / density - 1).mean() < 0.04


def test_matched_channels_start_with_the_classical_recursion():
    solution = solve(problem(noise=0.6 * np.eye(2), control_weight=3), BRISK)
    assert solution.summary["channels_match"] and solution.history[0]["method"] == "classical"
    assert solution.summary["stability"]["lambda"] == pytest.approx(3 * 0.36)
    assert solution.summary["stability"]["mismatch_is_positive_semidefinite"]
    exact = 3 * (brownian_bridge_cost(1, 0.1, 0.6) + brownian_bridge_cost(0, 0.1, 0.6))
    assert solution.cost == pytest.approx(exact, rel=0.01)


def test_units_do_not_matter():
    a, b, seconds, price = 1e-7, 1e5, 3e-4, 1e9
    rescaled = problem(
        horizon=[1000 * seconds, 1001 * seconds],
        input=np.diag([a, b]) / seconds,
        noise=np.diag([0.7 * a, 0.5 * b]) / np.sqrt(seconds),
        control_weight=price / seconds,
        domain=fm.Box([[98 * a, 102 * a], [-1.5 * b, 1.5 * b]]),
        initial=fm.Gaussian([99.5 * a, 0], 0.1 * np.diag([a * a, b * b])),
        target=fm.Gaussian([100.5 * a, 0], 0.1 * np.diag([a * a, b * b])),
    )
    with brief_flights():
        plain, other = solve(problem(), BRISK), solve(rescaled, BRISK)
    assert plain.cost == pytest.approx(BROWNIAN, rel=0.01)
    assert other.cost / price == pytest.approx(plain.cost, rel=2e-3)


def test_every_way_to_give_a_density_gives_the_same_cost(brownian_sketch):
    ways = ["7*exp(-5*((x - 0.5)^2 + y^2))", lambda x: np.exp(-5 * ((x - [0.5, 0]) ** 2).sum(1))]
    points = np.random.default_rng(0).normal(size=(4000, 2))
    ways.append(fm.Samples((points - points.mean(0)) / points.std(0) * np.sqrt(0.1) + [0.5, 0]))
    assert [sketch(problem(target=way)).cost for way in ways] == pytest.approx([brownian_sketch.cost] * 3, rel=0.01)


@in_ci
def test_a_target_with_edges_is_met_under_mismatched_noise():
    solution = solve(problem(target="(abs(x - 0.5) < 0.5) * (abs(y) < 0.5)"))
    ends = solution.simulate(4000).states[-1]
    assert solution.terminal_error <= 0.005
    assert (abs(ends - [0.5, 0]).max(1) < 0.53).mean() > 0.97
    assert ends.std(0) == pytest.approx([12**-0.5] * 2, rel=0.05)


def test_a_start_far_narrower_than_the_domain_is_found():
    case = problem(initial="hypot(x + 0.513, y - 0.007) < 0.0063")
    starts = sketch(case, {"max_epochs": 1, "mesh_size": None, "steps": None}).simulate(1000).states[0]
    assert starts.mean(0) == pytest.approx([-0.513, 0.007], abs=5e-4)
    assert starts.std(0) == pytest.approx([0.0063 / 2] * 2, rel=0.1)


def test_a_tighter_tolerance_is_obeyed():
    solution = sketch(problem(), {"tolerance": 1e-5})
    assert solution.status == "converged" and solution.terminal_error <= 1e-5


def test_a_warm_start_saves_epochs(small_result):
    cold = fm.load_solution(small_result)
    warm = sketch_file(path=SMALL, start=cold)
    assert warm.status == "converged" and warm.cost == pytest.approx(cold.cost, rel=5e-3)
    assert len(warm.history) < 0.6 * len(cold.history)


def test_continuation_in_the_mismatch_reaches_the_same_answer(tiny_result):
    solution = sketch_file(changes={"mismatch_continuation": True})
    mismatches = [record["mismatch"] for record in solution.history]
    assert mismatches[0] == 0 and mismatches == sorted(mismatches) and len(set(mismatches)) > 3
    assert solution.cost == pytest.approx(summary(tiny_result)["cost"], rel=5e-3)


def test_a_struggling_solve_tries_the_continuation(brownian_sketch):
    """From this absurd guess, so few Newton iterations cannot succeed."""
    changes = {"petsc_options": {"backward_snes_max_it": 5}}
    solution = sketch(problem(), changes, start="exp(600*sin(9*x)*sin(9*y))")
    assert "SNES" in solution.history[0]["failure"] and solution.history[1]["mismatch"] == 0
    assert solution.status == "converged" and solution.cost == pytest.approx(brownian_sketch.cost, rel=0.01)


def test_a_step_size_far_too_large_is_safeguarded(brownian_sketch):
    solution = sketch(problem(), {"lambda_": 2.5})
    assert solution.status == "converged" and solution.cost == pytest.approx(brownian_sketch.cost, rel=0.01)


def test_a_target_along_a_state_with_no_input_ends_promptly():
    with pytest.raises(fm.NotConverged, match="no allowed grid") as caught:
        solve(problem(input=[[1], [0]], target=fm.Gaussian([0.5, 0.6], 0.1)), TINY)
    solution = caught.value.solution
    assert solution.status == "target_not_reached" and solution.terminal_error > 0.3
    assert len(solution.history) < 80 and len(solution.summary["tradeoff"]) > 1
    assert solution.summary["miss_cause"] == "unresolved" and "lengthen" not in solution.message


@in_ci
def test_a_miss_on_grids_that_agree_advises_changing_the_problem():
    ends = {"initial": fm.Gaussian([-0.5], 0.1), "target": fm.Gaussian([0.5], 0.1)}
    case = problem(states=["x"], drift=[0], input=1, noise=0.5, domain=None, input_limits=[[-0.4, 0.4]], **ends)
    solution = solve(case, BRISK, check=False)
    assert solution.summary["miss_cause"] == "stalled"
    assert "input_limits are a likely cause" in solution.message and "enlarge the domain" not in solution.message


def test_walls_that_no_particle_touches_are_called_needless():
    def message(wall):
        ends = {"initial": fm.Gaussian([-0.2], 0.1), "target": fm.Gaussian([0.2], 0.1)}
        case = problem(states=["x"], drift=[0], input=1, noise=0.5, domain=fm.Box([[-wall, wall]]), **ends)
        return sketch(case, {"mesh_size": 0.15, "steps": 12}).message

    assert "leaving the domain out" in message(2.2) and "leaving the domain out" not in message(1)


@in_ci
def test_a_miss_of_the_cost_tolerance_is_said():
    with pytest.warns(UserWarning, match="estimated error"), brief_flights():
        solution = solve(problem(), fm.Settings(cost_tolerance=1e-4, max_unknowns=3000, particles=1000))
    assert "misses its tolerance of 0.01%" in solution.message
    assert abs(solution.cost / BROWNIAN - 1) < solution.summary["cost_error_estimate"]


@pytest.mark.slow
def test_three_states_get_a_frame_unless_the_walls_or_a_mesh_matter():
    def kind(wall, settings=QUICK, **options):
        blobs = {"initial": fm.Gaussian([0, 0, -0.3], 0.1), "target": fm.Gaussian([0, 0, 0.3], 0.1)}
        case = problem(
            states=list("xyz"), drift=[0] * 3, input=1, noise=0.5, domain=fm.Box([[-wall, wall]] * 3), **blobs
        )
        return type(choose_scheme(MPI.COMM_SELF, case, settings, print, **options)).__name__

    assert kind(2) == "FrameScheme"
    assert kind(1) == kind(2, TINY) == kind(2, resumed="mesh") == "MeshScheme"


@pytest.mark.slow
def test_a_target_at_which_no_mass_arrives_gets_the_cheapest_policy():
    ends = {"initial": fm.Gaussian([-0.5, -0.8], 0.03), "target": fm.Gaussian([0.5, 0.8], 0.03)}
    solution = solve(problem(input=[[1], [0]], noise=[[0.5, 0], [0, 0.15]], **ends), BRISK, check=False)
    assert solution.status == "target_not_reached" and solution.terminal_error > 0.99
    assert "no mass arrives" in [decision["reason"] for decision in solution.summary["decisions"]]
    assert solution.cost < 1 and len(solution.history) < 120


def test_time_steps_too_long_are_shortened(monkeypatch):
    """The planner's steps rarely are, so here the grid after the pilot begins with two."""
    finer = MeshLevel.finer

    def with_two_steps(level, *arguments):
        successor = finer(level, *arguments)
        if level.size.pilot:
            successor.grid = dataclasses.replace(successor.grid, times=np.linspace(0, 1, 3))
        return successor

    monkeypatch.setattr(MeshLevel, "finer", with_two_steps)
    case = problem(initial=fm.Gaussian([-1, 0], 0.1), target=fm.Gaussian([1, 0], 0.1))
    solution = sketch(case, {"steps": None, "mesh_size": 0.2})
    assert "add time steps" in [decision["action"] for decision in solution.summary["decisions"]]
    assert solution.terminal_error <= 0.02 and solution.history[-1]["negative_mass"] < 0.004


def test_a_grid_too_coarse_is_a_named_status_and_no_success():
    case = problem(noise=[[0.2, 0], [0, 0.2]], drift=["3*y", "-3*x"])
    solution = sketch(case, {"steps": 24, "tolerance": 0.005})
    assert solution.terminal_error <= 0.005
    assert solution.status == "particles_disagree" and "Do not trust" in solution.message


def test_a_chosen_grid_far_from_the_optimum_converges_with_a_warning():
    case = problem(drift=["y", "-x"], input=[[0], [1]], noise=np.diag([0.25, 0.8]), target=fm.Gaussian([0, 0.3], 0.15))
    with pytest.warns(UserWarning, match="put the optimal cost near"):
        solution = sketch(case, {"mesh_size": 0.2, "steps": 10, "cost_tolerance": 0.05})
    assert solution.status == "converged" and solution.summary["cost_error_estimate"] is None


def test_a_spoiled_export_is_caught_by_the_particles(monkeypatch, brownian_sketch):
    assert brownian_sketch.status == "converged"
    write = answer.write_mesh_policy
    monkeypatch.setattr(
        answer, "write_mesh_policy", lambda *head: write(*head[:-2], (0.9 * u for u in head[-2]), head[-1])
    )
    assert sketch(problem()).status == "particles_disagree"


def test_walls_are_warned_of_only_when_touched(recwarn):
    sketch(problem())
    assert not [warning for warning in recwarn if "walls" in str(warning.message)]
    with pytest.warns(UserWarning, match="touch the outer walls"):
        sketch(problem(domain=fm.Box([[-1, 1], [-0.7, 0.7]])))


def test_petsc_options_reach_each_solver_and_do_not_linger(capfd):
    options = {"backward_snes_converged_reason": None, "forward_ksp_converged_reason": None, "forward_pc_type": "lu"}
    first = sketch(problem(), {"petsc_options": options})
    printed = capfd.readouterr().out
    assert "Nonlinear backward_ solve converged" in printed and "Linear forward_ solve converged" in printed
    assert sketch(problem()).cost == pytest.approx(first.cost, rel=1e-4)
    assert "solve converged" not in capfd.readouterr().out


@in_ci
def test_three_states_in_a_gmsh_volume():
    blobs = {"initial": fm.Gaussian([0, 0, -0.3], 0.1), "target": fm.Gaussian([0, 0, 0.3], 0.15)}
    entries = {"states": ["x", "y", "z"], "drift": [0, 0, 0], "input": np.eye(3), "noise": np.diag([0.6, 0.7, 0.8])}
    case = problem(domain=fm.MeshFile(ROOT / "meshes" / "cylinder.geo"), **entries, **blobs)
    solution = solve(case, fm.Settings(cost_tolerance=0.05, particles=4000))
    paths = solution.simulate(500).states
    assert np.hypot(paths[..., 0], paths[..., 1]).max() <= 1 + 1e-9
    assert paths[-1, :, 2].mean() == pytest.approx(0.27, abs=0.05)


def test_a_function_can_take_the_place_of_the_progress_lines(capsys):
    records = []
    solution = fm.solve(
        problem(), fm.Settings(mesh_size=0.5, steps=4, particles=1000), progress=records.append, check=False
    )
    assert [record["cost"] for record in records] == [record["cost"] for record in solution.history]
    assert not capsys.readouterr().out
