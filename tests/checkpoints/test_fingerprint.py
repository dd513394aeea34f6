"""Resuming knows an edited problem from the one that was solved."""

import shutil

import numpy as np
import pytest
import sympy
from everything import CROWD, ENTRIES, WAYPOINT, whole_problem
from helpers import ROOT, TINY, edited, problem, sketch, sketch_file, solve, unflown

import fem_memhorn as fm
from fem_memhorn.checkpoints.checkpoint import Checkpoint
from fem_memhorn.checkpoints.fingerprint import digests_of, functions_of
from fem_memhorn.recursion.discretisation import Visit

SETTINGS = fm.Settings(cost_tolerance=0.05)
EDITS = ENTRIES | {f"waypoint {key}": pair for key, pair in WAYPOINT.items()} | CROWD


def digests(**changes):
    return digests_of(problem(**changes), TINY)


@pytest.mark.parametrize("name", EDITS)
def test_the_least_edit_of_any_parameter_shows(name):
    assert digests_of(whole_problem(), TINY) == digests_of(whole_problem(), TINY)
    assert digests_of(whole_problem(EDITS[name]), TINY) != digests_of(whole_problem(), TINY)


def test_only_harmless_rewordings_keep_a_formulas_digest():
    same = ["2*x - sin(y) + pi", "np.pi-(np.sin( y )-2.0*x)", "pi + a*x + -sin(y)"]
    others = ["2*x + sin(y) + pi", "2*(x - sin(y)) + pi", "2*x - sin(y + pi)", "2/x - sin(y) + pi", "2*x - cos(y) + pi"]
    others += ["x + x", "x", "-x", "x^2", "2^x", "x < y", "y < x", "x > y", "+".join(["x"] * 900)]
    found = [digests(state_cost=text, constants={"a": 2})["state_cost"] for text in same + others]
    assert len(set(found[: len(same)])) == 1 and len(set(found)) == 1 + len(others)


def test_sympy_is_compared_exactly():
    x, a = sympy.symbols("x a")
    cases = [(0.1 * x * a, 1), (0.1 * x * a, 1), (np.nextafter(0.1, 1) * x * a, 1), (0.1 * x * a, 1 + 1e-12)]
    first, again, *others = (digests(state_cost=cost, constants={"a": value}) for cost, value in cases)
    assert first == again and first not in others


def test_a_gmsh_file_is_compared_by_its_text(tmp_path):
    found = []
    for name, text in [("a", b"Disk(1) = {0, 0, 0, 1};\n"), ("b", b"Disk(1) = {0, 0, 0, 1};\r\n"), ("a", b"Disk(2)")]:
        (tmp_path / f"{name}.geo").write_bytes(text)
        found.append(digests(domain=fm.MeshFile(tmp_path / f"{name}.geo")))
    assert found[0] == found[1] != found[2]


def with_functions(edit=None):
    """One state, moved from −0.7 to 0.7. `edit` is a key, and what to add to its function."""

    def added(key, t, x):
        return edit[1](t, x[:, 0]) if edit and edit[0] == key else 0

    return fm.Problem(
        states=["x"],
        horizon=[0, 1],
        drift=lambda t, x: -x,
        input=1,
        noise=0.5,
        state_cost=lambda t, x: x[:, 0] ** 4 + (0.3 < t < 0.4) + added("state_cost", t, x),
        initial=fm.Gaussian([-0.7], 0.04),
        target=lambda x: np.exp(-((x[:, 0] - 0.7) ** 2) / 0.1) * (1 + added("target", 1, x)),
        terminal_cost=lambda x: 0 * x[:, 0] + added("terminal_cost", 1, x),
    )


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    with unflown():
        return solve(with_functions(), SETTINGS, output=tmp_path_factory.mktemp("functions"))


def first_difference(case, solved):
    """A function's edit shows before the scheme is asked anything."""
    fingerprint = Checkpoint(solved.folder / "checkpoint" / "state.npz").identity.fingerprint
    return fingerprint.first_difference(case, SETTINGS, scheme=None)


def test_the_same_functions_resume(solved):
    assert solve(with_functions(), SETTINGS, output=solved.folder, resume=True).summary == solved.summary


@pytest.mark.parametrize(
    "edit",
    [
        ("state_cost", lambda t, x: 10 * (0.65 < t < 0.652) * x**2),
        ("state_cost", lambda t, x: 1.0 * (0.4 <= t < 0.40001)),
        ("state_cost", lambda t, x: (0.5 < t < 0.6) * (abs(x - 0.1) < 0.02)),
        ("state_cost", lambda t, x: 1e-4 * x**2),
        ("terminal_cost", lambda t, x: 1.0 * (abs(x - 0.7) < 0.002)),
        ("target", lambda t, x: 0.01 * (x > 1)),
    ],
    ids=["brief", "a later edge", "small and brief", "slight", "narrow", "a tail"],
)
def test_an_edited_function_is_refused(solved, edit):
    assert first_difference(with_functions(edit), solved) == edit[0]


def test_an_edit_where_only_the_search_went_is_refused(solved):
    furthest = solved.summary["search"]["region"][0][1]
    assert solved.density(np.array(1.0), [0.9 * furthest]) == 0
    reward = "terminal_cost", lambda t, x: -1.0 * (abs(x / furthest - 0.95) < 0.01)
    assert first_difference(with_functions(reward), solved) == "terminal_cost"


def test_a_mesh_reads_functions_only_within_its_walls(tmp_path):
    def walled(height):
        def cost(t, x):
            assert (abs(x) <= [2.001, 1.501]).all()
            return height * (0.2 < t < 0.3) * np.exp(-(x**2).sum(1))

        return problem(state_cost=cost)

    with unflown():
        sketch(walled(0), {"max_epochs": 1}, output=tmp_path)
        readings = Checkpoint(tmp_path / "checkpoint" / "state.npz").identity.fingerprint.readings
        assert len(readings) >= 3 and all(np.isfinite(reading.sums["state_cost"]).all() for reading in readings)
        with pytest.raises(fm.StorageError, match="state_cost has changed"):
            sketch(walled(1), output=tmp_path, resume=True)


def test_the_sums_of_functions_stay_as_checkpoints_hold_them():
    crowd = fm.Crowd(lambda t, x, rho: t * rho * x[:, 0], lambda t, x, other: other[:, 0] - x[:, 1])
    visit = Visit(np.array([0.5]), np.sqrt(np.arange(20.0)).reshape(1, 10, 2))
    sums = [function.sums(visit)[0] for function in functions_of(problem(crowd=crowd)).values()]
    assert np.ravel(sums) == pytest.approx(
        [-1.1809921, -1.9750447, -2.7103393, 0.9377601, -1.0758003, -1.7356927], abs=1e-7
    )


def test_a_released_checkpoint_is_saved_again_with_exact_digests(tmp_path):
    stored = ROOT / "tests" / "stored" / "v4"
    folder = shutil.copytree(stored / "result", tmp_path / "result")
    later = edited(tmp_path, "horizon = [0, 1]", "horizon = [0, 1.00000001]", stored / "problem.toml")
    with pytest.raises(fm.StorageError, match="horizon has changed"):
        sketch_file(folder, path=later, resume=True)
    with unflown():
        sketch_file(folder, path=stored / "problem.toml", resume=True)
    brief = edited(tmp_path, "0.5*x^2", "0.5*x^2 + (0.65 < t < 0.85)*x", stored / "problem.toml")
    with pytest.raises(fm.StorageError, match="state_cost has changed"):
        sketch_file(folder, path=brief, resume=True)


def test_a_released_checkpoint_refuses_a_key_that_it_never_knew(tmp_path, monkeypatch):
    stored = ROOT / "tests" / "stored" / "v4"
    folder = shutil.copytree(stored / "result", tmp_path / "result")
    monkeypatch.setattr(
        "fem_memhorn.checkpoints.fingerprint.digests_of", lambda *given: digests_of(*given) | {"new": ""}
    )
    with pytest.raises(fm.StorageError, match="new has changed"):
        sketch_file(folder, path=stored / "problem.toml", resume=True)
