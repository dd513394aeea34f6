"""A policy's file: its versions, and what is checked and held when it is loaded."""

import dataclasses
import json
import shutil
import zipfile

import h5py
import numpy as np
import pytest
from helpers import ROOT, problem, python, sketch

import fem_memhorn as fm
from fem_memhorn.frame.stored import read_frame, write_frame_policy
from fem_memhorn.mesh.geometry.mesh import Mesh, lattice_simplices
from fem_memhorn.mesh.stored import write_mesh_policy
from fem_memhorn.storage import policy_file
from fem_memhorn.storage.archive import Archive, write_archive

STORED = ROOT / "tests" / "stored"
IN_FLIGHT = """
import json, sys
import numpy as np
from numba.core.dispatcher import Dispatcher
import fem_memhorn as fm

def refuse(*_arguments):
    raise AssertionError("it compiles in flight")

for path in sys.argv[1:]:
    policy, compile = fm.load_policy(path), Dispatcher.compile
    Dispatcher.compile, modules = refuse, set(sys.modules)
    many = np.random.default_rng(0).normal(size=(4000, 2))
    states = [np.frombuffer(bytes(16)), np.frombuffer(bytearray(17), offset=1), np.broadcast_to(0.0, (3, 2)), [9, 9]]
    for x in [*states, many, np.asfortranarray(many), many[::2], many.astype("f4"), many.astype(">f8"), many[:0]]:
        for t in (0, np.float32(0.5), 7.0):
            policy(t, x)
    print(json.dumps(sorted(set(sys.modules) - modules)))
    Dispatcher.compile = compile
"""
both_schemes = pytest.mark.parametrize("version", ["v1", "v2"])


def copied(version, folder):
    return shutil.copyfile(STORED / version / "result" / "policy.npz", folder / "policy.npz")


@pytest.mark.parametrize(("share", "version"), [(1e-7, 2), (1e-9, 3)])
def test_only_a_policy_with_a_jump_in_time_is_version_3(tmp_path, share, version):
    source = STORED / "v2" / "result" / "policy.npz"
    stored = Archive(source, "policy")
    frame, space = read_frame(stored)
    times = 1000 * frame.times
    times[-3] = times[-4] + share * np.ptp(times)
    controls = (stored[f"control/{k}"] for k in range(len(times)))
    path, frame = tmp_path / "policy.npz", dataclasses.replace(frame, times=times)
    write_frame_policy(path, stored.header["states"], frame, space, controls, stored["gains"], stored["limits"])
    assert Archive(path, "policy").header["format_version"] == version
    x = np.full(len(frame.counts), 0.1)
    assert fm.load_policy(path)(times[1], x) == pytest.approx(fm.load_policy(source)(times[1] / 1000, x))


@both_schemes
@pytest.mark.parametrize("in_memory_bytes", [0, 2**25])
def test_a_loaded_policy_no_longer_needs_its_file(tmp_path, monkeypatch, version, in_memory_bytes):
    monkeypatch.setattr(policy_file, "IN_MEMORY_BYTES", in_memory_bytes)
    folder = shutil.copytree(STORED / version / "result", tmp_path / "result")
    policies = [fm.load_policy(folder), fm.load_solution(folder).policy]
    (folder / "policy.npz").write_bytes(b"written over in place, as cp does")
    expected = np.loadtxt(STORED / version / "control.csv", delimiter=",")
    for policy in policies:
        assert policy(0.4, expected[:, :2])[:, 0] == pytest.approx(expected[:, 2], rel=1e-12)


@both_schemes
def test_a_flipped_bit_in_any_member_is_found_at_load(tmp_path, monkeypatch, version):
    monkeypatch.setattr(policy_file, "IN_MEMORY_BYTES", 0)
    path = copied(version, tmp_path)
    sound = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        ends = [member.header_offset for member in archive.infolist()[1:]] + [archive.start_dir]
    for end in ends:
        path.write_bytes(sound[: end - 1] + bytes([sound[end - 1] ^ 1]) + sound[end:])
        with pytest.raises(fm.StorageError, match=r"policy is damaged .*CRC"):
            fm.load_policy(path)


@pytest.mark.parametrize(
    ("version", "name", "change", "cause"),
    [
        ("v1", "control/3", None, "control/3 is missing"),
        ("v2", "gains", None, "gains is missing"),
        ("v2", "control/3", lambda values: values * np.nan, "control/3 is not finite"),
        ("v2", "control/3", lambda values: values[1:], "control/3 has shape"),
        ("v1", "cells", lambda cells: cells + 1, "points that are not there"),
        ("v1", "times", lambda times: times[::-1], "times do not increase"),
    ],
)
def test_members_that_do_not_fit_are_found_at_load(tmp_path, version, name, change, cause):
    path = copied(version, tmp_path)
    stored = Archive(path, "policy")
    arrays = {other: stored[other] for other in stored.names() if other != name}
    write_archive(path, stored.header, (arrays | ({name: change(stored[name])} if change else {})).items())
    with pytest.raises(fm.StorageError, match=cause):
        fm.load_policy(path)


def test_a_loaded_policy_neither_compiles_nor_imports_whatever_the_state(tmp_path):
    square = lattice_simplices([np.linspace(0, 1, 5)] * 2)
    notched = Mesh.of_used_points(square.points, square.cells[square.points[square.cells].mean(1).min(1) < 0.5])
    write_mesh_policy(
        tmp_path / "policy.npz", ["x", "y"], notched, np.arange(2.0), np.ones((2, len(notched.points), 1))
    )
    run = python("-c", IN_FLIGHT, STORED / "v2" / "result", STORED / "v1" / "result", tmp_path)
    assert run.returncode == 0, run.stderr
    assert list(map(json.loads, run.stdout.splitlines())) == [[], [], []]


@both_schemes
@pytest.mark.parametrize("name", ["control", "density", "value"])
def test_one_time_for_each_point(version, name):
    field = getattr(fm.load_solution(STORED / version / "result"), name)
    times, x = [0.9, 0.1, 0.9, 0.45, 2, 0.1], np.random.default_rng(0).normal(0, 0.3, (6, 2))
    expected = np.array([field(t, point) for t, point in zip(times, x, strict=True)])
    assert field(times, x) == pytest.approx(expected) and field(np.c_[times], x) == pytest.approx(expected)
    assert field(times, x[0]) == pytest.approx(np.array([field(t, x[0]) for t in times]))
    assert field([0.3], x) == pytest.approx(field(0.3, x))
    assert field([], x[:0]).shape == (0, *expected.shape[1:])
    for bad, cause in [(times[:4], "each of the 6 points"), ([np.nan, *times[1:]], "finite"), ("noon", "a time")]:
        with pytest.raises(fm.InputError, match=cause):
            field(bad, x)


@pytest.mark.parametrize(("periodic", "columns"), [((), 3), ("x", 2)])
def test_a_frames_fields_are_laid_out_as_the_manual_says(periodic, columns):
    box = fm.Box([[-np.pi, np.pi], [-np.inf, np.inf]], periodic=periodic)
    solution = sketch(problem(domain=box), {"max_epochs": 1})
    with h5py.File(solution.folder / "solution.h5") as file:
        assert "volumes" not in file and file["control/0"].shape == (file["counts"][()].prod(), columns)
        assert file["view/control/0" if periodic else "control/0"].shape == file["points/0"].shape
