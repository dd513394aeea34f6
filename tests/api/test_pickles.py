"""What a parameter sweep sends between processes."""

import gc
import multiprocessing
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import sympy
from helpers import ROOT, TINY, brownian_bridge_cost, in_ci, problem, sketch, solve

import fem_memhorn as fm

STORED = ROOT / "tests" / "stored"
X = np.random.default_rng(0).uniform(-1, 1, (20, 2))


def again(thing):
    return pickle.loads(pickle.dumps(thing))


def bowl(x):
    return (x**2).sum(1)


def on_a_line(shift):
    ends = {"initial": fm.Gaussian([0], 0.1), "target": fm.Gaussian([shift], 0.1)}
    return problem(states=["x"], drift=[0], input=1, noise=0.5, domain=None, **ends)


def test_a_problem_pickles_whatever_it_is_made_of():
    x, k = sympy.symbols("x k")
    entries = {"drift": ["max(x, y, 0) - min(x, k)", k * sympy.sin(x)], "state_cost": 3, "constants": {"k": 2}}
    case = again(problem(**entries, initial=bowl, target=fm.Samples(X), terminal_cost=bowl))
    assert case.drift(0, X) == pytest.approx(np.c_[X.max(1).clip(0) - X[:, 0], 2 * np.sin(X[:, 0])])
    assert case.state_cost(0, X) == 3 and (case.target.points == X).all()
    assert case.initial(X) == pytest.approx(bowl(X)) and case.terminal_cost(1, X) == pytest.approx(bowl(X))


def test_every_problem_file_pickles():
    for path in (ROOT / "tests").glob("[cp]*/**/*.toml"):
        case, settings = loaded = fm.load_problem(path)
        copy, same_settings = again(loaded)
        x = np.full((1, len(case.states)), 0.1)
        assert (copy.drift(0, x) == case.drift(0, x)).all() and same_settings == settings


def test_pickles_of_the_last_release_still_load(monkeypatch):
    """The policy in it is a path within tests/stored. Never regenerate the file."""
    monkeypatch.chdir(STORED)
    old = pickle.loads((STORED / "pickles" / "0.2.0.pickle").read_bytes())
    expected = np.loadtxt("v2/control.csv", delimiter=",")
    assert old["policy"](0.4, expected[:, :2])[:, 0] == pytest.approx(expected[:, 2], rel=1e-12)
    assert old["problem"].drift(0, X) == pytest.approx(np.c_[X[:, 1], -2 * X[:, 0] - X[:, 1] ** 3])
    assert old["problem"].target(X) == pytest.approx(np.exp(-bowl(X) / 0.2))
    assert old["settings"] == fm.Settings(steps=8)


def test_a_solution_and_its_policy_outlive_a_temporary_folder():
    solution = sketch(problem())
    folder, stored = solution.folder, pickle.dumps((solution, solution.policy))
    expected = [solution.control(0.5, X), solution.density(0.5, X), solution.simulate(5).costs]
    del solution
    gc.collect()
    assert not folder.exists()
    solution, policy = pickle.loads(stored)
    for found, value in zip(
        [policy(0.5, X), solution.density(0.5, X), solution.simulate(5).costs], expected, strict=True
    ):
        assert (found == value).all()
    folder = solution.folder
    del solution
    assert not folder.exists()


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_solution_keeps_its_folder_while_that_holds_it(tmp_path, version):
    folder = shutil.copytree(STORED / version / "result", tmp_path / "result")
    solution = fm.load_solution(folder, problem(state_cost=lambda t, x: 0))
    assert again(solution).folder == folder
    shutil.rmtree(folder)
    shutil.copytree(STORED / {"v1": "v2", "v2": "v1"}[version] / "result", folder)
    copy = again(solution)
    assert copy.summary == solution.summary and (copy.value(0.5, X) == solution.value(0.5, X)).all()
    copy.save(tmp_path / "saved")
    for name in ("solution.h5", "solution.xdmf"):
        assert (tmp_path / "saved" / name).read_bytes() == (STORED / version / "result" / name).read_bytes()
    with pytest.raises(fm.InputError, match="needs the dynamics"):  # the lambda stayed behind
        copy.simulate()


@in_ci
def test_a_sweep_in_a_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for shift, solution in zip((1, 2), pool.map(solve, map(on_a_line, (1, 2))), strict=True):
            assert solution.cost == pytest.approx(brownian_bridge_cost(shift, 0.1, 0.5), rel=0.02)
            assert solution.density([0, 1], [0, shift]) == pytest.approx([(0.2 * np.pi) ** -0.5] * 2, rel=0.02)
        error = pool.submit(solve, on_a_line(1), fm.Settings(max_epochs=1, particles=TINY.particles)).exception()
    assert isinstance(error, fm.NotConverged) and error.solution.status == "max_epochs"
