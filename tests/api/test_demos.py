"""The demos and the manual's examples, run as a user would."""

import re
import shutil

import cart_pole
import doorway
import from_samples
import gates
import linear_gaussian
import maze
import maze_3d
import moving_frame
import numpy as np
import parking
import pendulum
import pytest
import three_states
from helpers import ROOT, cli, in_ci, python, summary

from fem_memhorn import Gaussian


def code_block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]


def test_readme_example(tmp_path):
    run = python("-c", code_block("README.md", "python"), cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert summary(tmp_path / "results" / "first")["status"] == "converged"
    assert float(run.stdout.splitlines()[-1].split()[0]) == pytest.approx(1.982, rel=0.002)


@in_ci
def test_first_problem_page(tmp_path):
    (tmp_path / "cart.toml").write_text(code_block("docs/first-problem.md", "toml"))
    assert cli("solve", "cart.toml", "-o", "results/cart", cwd=tmp_path).returncode == 0
    run = python("-c", code_block("docs/first-problem.md", "python"), cwd=tmp_path)
    assert run.returncode == 0, run.stderr


@in_ci
def test_spring_mass(tmp_path):
    flags = ["--pair", "b", "--noise", "quiet", "--mesh-size", 0.05, "--steps", 30]
    run = python(ROOT / "demos" / "spring_mass.py", *flags, ranks=2, cwd=tmp_path)
    folder = tmp_path / "results" / "spring_mass" / "b_quiet"
    assert run.returncode == 0 and run.stdout.count("flown cost") == 1, run.stderr
    assert summary(folder)["cost"] == pytest.approx(1.215, rel=0.02)
    assert {path.name for path in (folder / "figures").iterdir()} == {"density.png", "control.png"}


@pytest.mark.slow
def test_groups_of_ranks_share_the_springs_and_an_error_in_one_ends_all(tmp_path):
    flags = [ROOT / "demos" / "spring_mass.py", "--noise", "published", "--mesh-size", 0.1, "--steps", 16]
    run = python(*flags, "--output", tmp_path, ranks=3)
    assert run.returncode == 0, run.stdout + run.stderr
    assert [summary(tmp_path / f"{pair}_published")["ranks"] for pair in "ab"] == [2, 1]
    assert re.search(r"a_published +0-1 +1 +2 +[12] .*\nb_published +2 +1 +1 +1 ", run.stdout)
    assert len(list(tmp_path.glob("*/figures/*.png"))) == 4
    shutil.rmtree(tmp_path / "b_published")
    (tmp_path / "b_published").touch()
    run = python(*flags, "--output", tmp_path, ranks=3)
    assert run.returncode == 2 and run.stderr.count("error:") == 1 and "b_published" in run.stderr


@pytest.mark.slow
def test_the_papers_algorithm_runs_on_all_ranks_and_draws_five_figures(tmp_path):
    flags = ["--paper", "--mesh-size", 0.1, "--steps", 16, "--output", tmp_path]
    run = python(ROOT / "demos" / "spring_mass.py", *flags, ranks=2)
    assert run.returncode == 0 and "The target is soft" in run.stdout, run.stdout + run.stderr
    found = summary(tmp_path / "a_published_plain")
    assert found["levels"][-1]["ranks"] == 2 and found["history"][-1]["hilbert_phi"] <= 0.01
    assert len(list(tmp_path.glob("figure_*.png"))) == 5


@in_ci
def test_linear_gaussian():
    cost_error, control_error = linear_gaussian.main(coarse=True)
    assert cost_error < 0.02 and control_error < 0.03


@in_ci
def test_pendulum(tmp_path):
    solution = pendulum.main(coarse=True, output=tmp_path)
    assert solution.cost == pytest.approx(3.253, rel=0.03)
    assert solution.simulate(2000).states[-1].mean(0) == pytest.approx([3.14, 0], abs=0.04)
    assert (tmp_path / "phase_plane.png").exists()


@pytest.mark.slow
def test_pendulum_with_a_weak_motor(tmp_path):
    flight = pendulum.main(weak_motor=True, coarse=True, output=tmp_path).simulate(2000)
    assert abs(flight.controls).max() == 0.5
    assert np.median(np.cos(flight.states[-1, :, 0])) < -0.9  # upright


@pytest.mark.slow
def test_cart_pole(tmp_path):
    solution = cart_pole.main(coarse=True, output=tmp_path)
    assert solution.cost == pytest.approx(1.7797, rel=0.01)
    assert abs(solution.simulate(500).states[..., 1]).max() < 0.8  # no pole falls


@pytest.mark.slow
def test_parking(tmp_path):
    states = parking.main(coarse=True, output=tmp_path).simulate(2000).states
    assert states[-1].mean(0) == pytest.approx([0, 0, 0], abs=0.04)
    assert (states[len(states) // 2, :, 2] > 0).mean() == pytest.approx(0.5, abs=0.05)  # both ways, by symmetry


@pytest.mark.slow
def test_maze(tmp_path):
    solution = maze.main(coarse=True, output=tmp_path)
    # The way round both walls is at least 3 long, and takes 2 units of time.
    assert solution.cost > 3**2 / (2 * 2)
    assert solution.simulate(500).states[-1].mean(0) == pytest.approx([2.55, 1.5], abs=0.04)


@pytest.mark.slow
def test_three_states(tmp_path):
    ends = three_states.problem.initial, three_states.problem.target
    gaussians = (Gaussian(*density.components[0][1:]) for density in ends)
    a, b = np.array([[0, 1, 0], [0, -1, 1], [0, 0, -2.0]]), np.array([[0], [0], [2.0]])
    case = linear_gaussian.LinearGaussian(a, b, np.diag([0.5, 0.6, 1]), np.zeros((3, 3)), *gaussians, duration=1.5)
    solution = three_states.main(coarse=True, output=tmp_path)
    assert solution.cost == pytest.approx(linear_gaussian.Exact(case).cost, rel=0.1)


@in_ci
def test_from_samples(tmp_path):
    ends = from_samples.main(coarse=True, output=tmp_path).simulate(3000).states[-1]
    assert ends.mean(0) == pytest.approx(from_samples.crescent.mean(0), abs=0.03)
    assert np.hypot(*ends.T).std() == pytest.approx(0.12, abs=0.02)


@pytest.mark.slow
def test_the_picture_of_a_frame(tmp_path):
    assert moving_frame.main(tmp_path).stat().st_size > 10_000


@pytest.mark.slow
def test_maze_in_three_dimensions(tmp_path):
    solution = maze_3d.main(coarse=True, output=tmp_path)
    assert solution.cost > 2.1**2 / (2 * 2)  # the straight line's
    assert solution.simulate(500).states[-1].mean(0) == pytest.approx([2.55, 0.8, 0.8], abs=0.04)
    assert (tmp_path / "rooms.png").exists()


@pytest.mark.slow
def test_gates(tmp_path):
    flight = gates.main(coarse=True, output=tmp_path).simulate(2000)
    y = flight.states[flight.times.searchsorted([1, 2, 3]), :, 0]
    assert y.mean(1) == pytest.approx([0.4, 0.15, -0.4], abs=0.03)
    assert y.var(1) == pytest.approx([0.02, 0.11, 0.02], rel=0.2)


@pytest.mark.slow
def test_doorway(tmp_path):
    plain, crowded = doorway.main(coarse=True, output=tmp_path).values()
    assert crowded.cost > plain.cost and crowded.density(0.75, [0, 0]) < 0.7 * plain.density(0.75, [0, 0])


@pytest.mark.slow
def test_crowds_page(tmp_path):
    (tmp_path / "carts.toml").write_text(code_block("docs/crowds.md", "toml"))
    assert cli("solve", "carts.toml", "-o", "out", cwd=tmp_path).returncode == 0
