"""The policy as C, compiled strictly and called as a controller would."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
from helpers import ROOT, cli, problem, sketch

import fem_memhorn as fm
from fem_memhorn.export.source import _as_comment

STORED = ROOT / "tests" / "stored"
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", "-O1", "-fPIC"]


def compiled(folder, name="policy", real=ctypes.c_float, others=()):
    sources = [f"{own}.c" for own in (name, *others)]
    subprocess.run(["cc", "-std=c99", *STRICT, "-shared", *sources, "-o", f"{name}.so"], cwd=folder, check=True)
    function = getattr(ctypes.CDLL(str(folder / f"{name}.so")), f"{name}_control")

    def law(t, points, inputs=1):
        found = []
        for x in np.atleast_2d(points):
            function(real(t), (real * len(x))(*x), u := (real * inputs)())
            found.append(list(u))
        return np.array(found)

    return law


def relative_error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("version", sorted(STORED.glob("v*")), ids=lambda path: path.name)
def test_every_stored_version_exports(tmp_path, version):
    policy, x = fm.load_policy(version / "result"), np.random.default_rng(0).normal(0.1, 0.2, (200, 2))
    found = policy.export(tmp_path, max_bytes=20_000)
    assert found.size <= 20_000 and found.error < 0.05
    assert relative_error(compiled(tmp_path)(0.4, x), policy(0.4, x)) < 0.05


@pytest.fixture(scope="module")
def awkward():
    """An angle, a state far from zero, a limit that is no float, and a jump at a time that is none either."""
    case = problem(
        domain=fm.Box([[-np.pi, np.pi], [-np.inf, np.inf]], periodic=["x"]),
        initial=fm.Gaussian([2.6, 5000], 0.1),
        target=None,
        terminal_cost="-cos(x + 2.8) + (y - 5000.5)^2",
        waypoints=[fm.Waypoint(0.7, cost="(y - 4999)^2")],
        input_limits=[[-0.1, 0.1], [-np.inf, np.inf]],
    )
    return sketch(case, {"steps": 16})


def test_it_wraps_jumps_and_keeps_its_digits(tmp_path, awkward):
    awkward.policy.export(tmp_path, "a")
    law, x = compiled(tmp_path, "a"), np.random.default_rng(0).normal([2.8, 4999.8], 0.3, (100, 2))
    for t in (0.1, 0.6999, 0.7, 1, 50):
        assert relative_error(law(t, x - [6 * np.pi, 0], 2), awkward.control(t, x)) < 0.02
    assert relative_error(law(0.7, x, 2), law(0.6999, x, 2)) > 0.5
    stray = [[0, 5020], [0, 4980]]
    for t in (0, 1):  # between its times the stored gain moves in steps, and the exported one linearly
        assert relative_error(law(t, stray, 2), awkward.control(t, stray)) < 0.01
    wild = [[a, b] for a in (np.nan, -np.inf, 1e30, 1) for b in (np.nan, np.inf, -1e30)]
    for t in (np.nan, -np.inf, 0.5):
        assert np.isfinite(u := law(t, wild, 2)).all() and abs(u[:, 0]).max() <= 0.1


def test_two_exports_link_together_in_either_precision_and_language(tmp_path):
    policy = fm.load_policy(STORED / "v2" / "result" / "policy.npz")  # with no density beside it
    policy.export(tmp_path, "one", double=True)
    policy.export(tmp_path, "two")
    assert compiled(tmp_path, "one", ctypes.c_double, ["two"])(0.4, [0.3, 0]) == pytest.approx(
        policy(0.4, [[0.3, 0]]), abs=0.02
    )
    if shutil.which("g++"):
        subprocess.run(["g++", "-x", "c++", *STRICT, "-c", "two.c"], cwd=tmp_path, check=True)


def test_the_command_says_when_too_few_bytes_spoil_it(tmp_path):
    run = cli("export", STORED / "v1" / "result", "-o", tmp_path / "new", "--name", "law", "--max-bytes", 3700)
    assert run.returncode == 0 and "bytes; the control is" in run.stdout and "may spoil the policy" in run.stderr
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == ["law.c", "law.h"]


@pytest.mark.parametrize(
    "options", [{"name": "a-b"}, {"name": "../up"}, {"name": "a\n"}, {"name": 3}, {"max_bytes": 100}]
)
def test_bad_options_are_refused_and_nothing_is_written(tmp_path, options):
    with pytest.raises(fm.InputError, match=next(iter(options))):
        fm.load_policy(STORED / "v1" / "result").export(tmp_path / "new", **options)
    assert not list(tmp_path.iterdir())


def test_the_manuals_loop_compiles(tmp_path):
    fm.load_policy(STORED / "v1" / "result").export(tmp_path, "cart", max_bytes=8000)
    (tmp_path / "loop.c").write_text((ROOT / "docs" / "export.md").read_text().split("```c\n")[1].split("```")[0])
    assert np.isfinite(compiled(tmp_path, "cart", others=["loop"])(0.5, [0, 0])).all()


def test_a_name_cannot_end_its_comment():
    assert _as_comment("θ*/") == "<U+03B8><U+002A><U+002F>"


def test_a_sampled_controller_holds_each_control(awkward):
    flight = awkward.simulate(50, period=0.35)
    holds = np.searchsorted([0.35, 0.7], flight.times, "right")
    for k, t in enumerate((0, 0.35, 0.7)):
        controls, states = flight.controls[holds == k], flight.states[holds == k]
        assert (controls == controls[0]).all() and controls[0] == pytest.approx(awkward.control(t, states[0]))
    costs = [awkward.simulate(2000, period=period).costs.mean() for period in (None, 0.01, 1)]
    assert costs[1] == pytest.approx(costs[0], abs=0.06) and costs[2] > costs[0] + 0.1
    with pytest.raises(fm.InputError, match="period"):
        awkward.simulate(5, period=0)
