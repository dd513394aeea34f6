"""The policy as C, compiled strictly and called as a controller would."""

import ctypes
import errno
import shutil
import subprocess
from unittest import mock

import numpy as np
import pytest
from helpers import ROOT, cli, problem, sketch

import fem_memhorn as fm
from fem_memhorn.export.source import _as_comment

STORED = ROOT / "tests" / "stored"
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", "-O1", "-fPIC"]


def compiled(folder, name="policy", real=ctypes.c_float, others=(), flags=()):
    sources = [f"{own}.c" for own in (name, *others)]
    subprocess.run(["cc", "-std=c99", *STRICT, *flags, "-shared", *sources, "-o", f"{name}.so"], cwd=folder, check=True)
    function = getattr(ctypes.CDLL(str(folder / f"{name}.so")), f"{name}_control")

    def law(t, points, inputs=1):
        found = []
        for x in np.atleast_2d(points):
            function(real(t), (real * len(x))(*x), u := (real * inputs)())
            found.append(list(u))
        return np.array(found)

    return law


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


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


@pytest.mark.parametrize("double", [False, True])
def test_fast_arithmetic_treats_wild_readings_alike(tmp_path, awkward, double):
    real = ctypes.c_double if double else ctypes.c_float
    awkward.policy.export(tmp_path / "plain", double=double, max_bytes=8000)
    shutil.copytree(tmp_path / "plain", tmp_path / "fast")
    plain = compiled(tmp_path / "plain", real=real)
    # The parts of -Ofast. Linked with that flag itself, a library may change the arithmetic of the whole process.
    flags = ["-O3", "-ffinite-math-only", "-fassociative-math", "-freciprocal-math", "-fno-signed-zeros"]
    fast = compiled(tmp_path / "fast", real=real, flags=[*flags, "-fno-trapping-math"])
    readings = [[x, y] for x in (np.nan, -np.nan, np.inf, 2.8) for y in (np.nan, -np.inf, 3e38, 5000)]
    for t in (np.nan, np.inf, 0.5):
        assert fast(t, readings, 2) == pytest.approx(plain(t, readings, 2), rel=1e-3, abs=1e-3)
    assert abs(fast(0.5, [np.nan, np.nan], 2)).max() < 5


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


@pytest.mark.parametrize("own", ["motor.c", "motor.h"])
def test_hand_written_code_is_never_replaced(tmp_path, own):
    (tmp_path / own).write_text("int speed; /* Written by fem-memhorn. */\n")
    before = contents(tmp_path)
    with pytest.raises(fm.StorageError, match=f"{own}: exists, and is not an earlier export"):
        fm.load_policy(STORED / "v1" / "result").export(tmp_path, "motor")
    assert contents(tmp_path) == before


def test_earlier_exports_are_replaced_through_their_links(tmp_path):
    # As release 0.3.0 began them, on Windows.
    (tmp_path / "kept.c").write_bytes(b'/* Written by fem-memhorn. See law.h. */\r\n#include "law.h"\r\n')
    (tmp_path / "law.h").write_bytes(b"/* A feedback policy, written by fem-memhorn.\r\n *\r\n")
    (tmp_path / "law.c").symlink_to("kept.c")
    policy = fm.load_policy(STORED / "v1" / "result")
    for real in ("float", "double"):
        policy.export(tmp_path, "law", double=real == "double", max_bytes=8000)
        assert f"typedef {real} real" in (tmp_path / "kept.c").read_text()
        assert f"law_control({real} t" in (tmp_path / "law.h").read_text()


@pytest.mark.parametrize("files_that_fit", [0, 1])
def test_a_full_disk_leaves_the_last_export_whole(tmp_path, files_that_fit):
    policy = fm.load_policy(STORED / "v1" / "result")
    policy.export(tmp_path, max_bytes=8000)
    before = contents(tmp_path)
    outcomes = [None] * files_that_fit + [OSError(errno.ENOSPC, "full")]
    with mock.patch("os.fsync", side_effect=outcomes), pytest.raises(fm.StorageError, match="No space left"):
        policy.export(tmp_path, double=True, max_bytes=8000)
    assert contents(tmp_path) == before


@pytest.mark.skipif(not shutil.which("avr-gcc"), reason="needs avr-gcc")
def test_an_avr_keeps_the_tables_in_flash(tmp_path):
    fm.load_policy(STORED / "v1" / "result").export(tmp_path, max_bytes=20_000)
    build = ["avr-gcc", "-mmcu=atmega328p", "-std=gnu99", "-Os", "-Wall", "-Waddr-space-convert", "-Werror"]
    subprocess.run([*build, "-c", "policy.c"], cwd=tmp_path, check=True)
    sections = subprocess.check_output(["avr-size", "-A", "policy.o"], cwd=tmp_path, text=True)
    assert ".progmem" in sections and ".rodata" not in sections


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
