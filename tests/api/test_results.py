"""The result folder: the policy, ParaView's view of it, and the pictures."""

import contextlib
import os
import pickle
import shutil

import numpy as np
import pytest
from helpers import SMALL, cli, in_ci, problem, python, sketch, summary
from paraview_reader import FIELDS, seen_by_paraview
from PIL import Image

import fem_memhorn as fm
from fem_memhorn.mesh.stored import MeshFields
from fem_memhorn.pictures.gallery import NAMES
from fem_memhorn.pictures.mesh_scene import MeshScene
from fem_memhorn.pictures.painter import Painter

WITHOUT_THE_STACK = """
import sys
sys.modules.update(dict.fromkeys(["mpi4py", "petsc4py", "dolfinx", "ufl", "basix", "gmsh"]))
import fem_memhorn as fm
from fem_memhorn.cli import main
print(fm.load_policy(sys.argv[1])(0.5, [[0.1, 0.2]])[0, 0])
sys.exit(main(["solve", sys.argv[2], "-o", "unused"]))
"""


@pytest.fixture(scope="module")
def three_states(tmp_path_factory):
    blobs = {"initial": fm.Gaussian([-0.3, 0, 0], 0.1), "target": fm.Gaussian([0.3, 0, 0.2], 0.12)}
    entries = {"states": ["α", "b", "c_1"], "drift": [0, 0, 0], "input": np.eye(3), "noise": np.diag([0.6, 0.7, 0.8])}
    case = problem(domain=fm.Box([[-1.5, 1.5]] * 3), **entries, **blobs)
    return sketch(case, output=tmp_path_factory.mktemp("three")).folder


def test_the_summary_has_the_fixed_names(small_result):
    found = summary(small_result)
    assert found["status"] == "converged" and found["epochs"] == len(found["history"])
    assert 0 < found["seconds"]["solve"] < found["seconds"]["total"]
    assert found["flown"]["cost"] == pytest.approx(found["cost"], abs=found["flown"]["cost_allowed_difference"])
    assert {"hilbert_phi", "hilbert_phi_hat", "terminal_error", "cost"} <= set(found["history"][-1])
    assert found["versions"]["fem-memhorn"] == fm.__version__ and found["settings"]["particles"] == 4000


def test_the_fields_obey_their_definitions(small_result):
    fields, solution = MeshFields(small_result), fm.load_solution(small_result)
    k, x = len(fields.times) // 2, fields.mesh.points
    rho, control, log_phi, log_phi_hat, rate = (fields[f"{name}/{k}"][:, 0] for name in FIELDS)
    assert rho @ fields["volumes"] == pytest.approx(1, abs=1e-12)
    assert np.exp(log_phi + log_phi_hat) == pytest.approx(rho, abs=1e-6)
    bulk = rho > 0.2 * rho.max()
    along_x, along_v = (
        (solution.value(fields.times[k], x + step) - solution.value(fields.times[k], x - step))[bulk] / 0.02
        for step in 0.01 * np.eye(2)
    )
    assert control[bulk] == pytest.approx(along_v, abs=0.02)
    # λ = 0.64 and λG − Σ = diag(−0.16, 0).
    assert rate[bulk] == pytest.approx(-0.08 * (along_x / 0.64) ** 2 + 0.5 * x[bulk, 0] ** 2 / 0.64, abs=0.05)


def test_the_policy_takes_batches_single_points_and_points_outside(small_result):
    policy = fm.load_policy(small_result)
    assert policy(0.3, np.zeros((5, 2))).shape == (5, 1) and policy(0.3, np.zeros((0, 2))).shape == (0, 1)
    assert policy(0.3, [1.6, 0.4]) == policy(0.3, [[1.5, 0.4]])[0]
    assert policy(1.2, [0, 0]) == policy(1, [0, 0])
    assert pickle.loads(pickle.dumps(policy))(0.3, [0, 0]) == policy(0.3, [0, 0])
    for bad in ([1, 2, 3], [np.nan, 0]):
        with pytest.raises(fm.InputError):
            policy(0.3, bad)


def test_without_dolfinx_the_policy_works_and_solve_says_what_to_install(small_result):
    run = python("-c", WITHOUT_THE_STACK, small_result, SMALL)
    assert float(run.stdout) == fm.load_policy(small_result)(0.5, [0.1, 0.2])[0]
    assert run.returncode == 2 and "fem-memhorn[binary]" in run.stderr and "Traceback" not in run.stderr


def test_simulation_is_seeded_and_follows_the_density(small_result):
    solution = fm.load_solution(small_result, fm.load_problem(SMALL)[0])
    flight, fields = solution.simulate(4000, seed=1), MeshFields(small_result)
    assert (flight.states == solution.simulate(4000, seed=1).states).all()
    k, x = len(flight.times) // 2, fields.mesh.points
    mean = solution.density(flight.times[k], x) * fields["volumes"] @ x
    assert flight.states[k].mean(0) == pytest.approx(mean, abs=0.03)
    assert solution.density(0.5, [9, 9]) == 0


def test_a_result_without_a_folder_can_be_saved_and_is_then_removed(tmp_path):
    solution = sketch(problem())
    solution.save(tmp_path)
    folder, cost = solution.folder, solution.cost
    del solution
    assert not folder.exists() and fm.load_solution(tmp_path).cost == cost


@pytest.fixture(scope="module")
def two_ranks(tiny_on_two_ranks):
    folder, run = tiny_on_two_ranks
    assert run.returncode == 0, run.stderr
    return folder


@pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView")
@in_ci
@pytest.mark.parametrize("result", ["two_ranks", "three_states"])
@pytest.mark.parametrize("reader", ["default", "legacy"])
def test_paraview_sees_one_series_with_all_fields(tmp_path, request, result, reader):
    source = request.getfixturevalue(result)
    folder = shutil.copytree(source, tmp_path / "moved & <renamed>")
    found, fields = seen_by_paraview(folder, reader, tmp_path), MeshFields(source)
    assert found["times"] == pytest.approx(fields.times)
    for seen, k in zip(found["seen"], (0, len(fields.times) // 2, len(fields.times) - 1), strict=True):
        assert seen["components"] == dict.fromkeys(FIELDS, 1) | {"control": 3, "velocity": 3}
        assert seen["peak"] == pytest.approx(fields[f"rho/{k}"].max())
        assert seen["mass"] == pytest.approx(1, abs=0.01) and seen["glyphs"] > 0


def test_a_field_is_painted_the_right_way_up(small_result):
    (view,) = MeshScene(fm.load_solution(small_result)).views()
    with contextlib.closing(Painter()) as painter:
        image = painter.paint(view, 1.0 * (view.points > 0).all(1), "gray")
    half = len(image) // 2
    assert image[: half - 20, half + 20 :].min() == 255
    assert image[half + 20 :].max() == 0 and image[:, : half - 20].max() == 0


@pytest.mark.slow
@pytest.mark.parametrize("result", [pytest.param("small_result", marks=pytest.mark.ci), "three_states"])
def test_the_plot_command_draws_every_picture_with_no_display(tmp_path, request, result):
    environment = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
    run = cli("plot", request.getfixturevalue(result), "-o", tmp_path, env=environment)
    assert run.returncode == 0, run.stderr
    assert sorted(path.stem for path in tmp_path.iterdir()) == sorted(set(NAMES) - {"waypoints"})
    assert all(np.asarray(Image.open(path).convert("L")).std() > 10 for path in tmp_path.iterdir())
    assert Image.open(tmp_path / "animation.gif").n_frames > 20


def test_plot_refuses_a_folder_without_results(tmp_path):
    run = cli("plot", tmp_path)
    assert run.returncode == 2 and "no finished result" in run.stderr
