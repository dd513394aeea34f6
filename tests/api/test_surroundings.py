"""Sharing a process, a file or a machine with other code, and installations that lack something."""

import errno
import fcntl
import multiprocessing
import os
import pickle
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import h5py
import numpy as np
import pytest
import pyvista
from helpers import ROOT, TINY_FILE, cli, in_ci, python

import fem_memhorn as fm
from fem_memhorn.mesh.geometry.mesh import lattice_simplices
from fem_memhorn.mesh.stored import write_mesh_policy
from fem_memhorn.output.progress import Progress
from fem_memhorn.pictures.painter import Painter
from fem_memhorn.runtime import stack
from fem_memhorn.storage.folder import Folder
from fem_memhorn.storage.xdmf import series_file, spatial

RESULT = ROOT / "tests" / "stored" / "v1" / "result"
MESH = lattice_simplices([np.linspace(0, 1, 30)] * 2)
TIMES = np.arange(200.0)
ON_THE_ROBOT = """
import os, signal, sys
absent = "fcntl resource gmsh pyvista vtk vtkmodules matplotlib PIL sklearn h5py mpi4py petsc4py dolfinx ufl sympy"
sys.modules.update(dict.fromkeys(absent.split()))
del os.pread, os.preadv, signal.pthread_sigmask
import fem_memhorn as fm
print(*fm.load_policy(sys.argv[1])(0.5, [[0.1, 0.2], [9, 9]]).ravel())
try:
    fm.load_solution(sys.argv[1])
except fm.MemhornError as error:
    print(error)
"""


def clock_policy(folder):
    """u(t, x) = t, so that any mix-up of two times shows."""
    write_mesh_policy(
        folder / "policy.npz", ["x", "y"], MESH, TIMES, (np.full((len(MESH.points), 1), t) for t in TIMES)
    )
    with mock.patch("fem_memhorn.storage.policy_file.IN_MEMORY_BYTES", 0):  # read on demand, as a large one is
        return fm.Policy(folder / "policy.npz")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_workers_share_a_policy(tmp_path):
    policy = clock_policy(tmp_path)
    assert policy(0, [0.5, 0.5]) == 0

    def work():
        os._exit(int(any(abs(policy(t, [0.5, 0.5])[0] - t) > 1e-9 for t in TIMES)))

    workers = [multiprocessing.get_context("fork").Process(target=work) for _ in range(3)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(60)
    assert [worker.exitcode for worker in workers] == [0, 0, 0]


@pytest.mark.parametrize("has_pread", [True, False])
def test_threads_share_a_policy(tmp_path, monkeypatch, has_pread):
    if not has_pread:
        monkeypatch.delattr(os, "pread")
    policy = clock_policy(tmp_path)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda t: policy(t, [0.5, 0.5])[0], TIMES)) == pytest.approx(TIMES)


def test_a_replaced_policy_goes_on_working_and_is_pickled_as_it_was(tmp_path):
    policy = clock_policy(tmp_path)
    write_mesh_policy(tmp_path / "policy.npz", ["x", "y"], MESH, TIMES[:2], np.zeros((2, len(MESH.points), 1)))
    assert policy(150, [0.5, 0.5]) == pytest.approx(150)
    assert pickle.loads(pickle.dumps(policy))(150, [0.5, 0.5]) == pytest.approx(150)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_h5py_and_a_solution_open_the_file_in_either_order(tmp_path, mode):
    folder = shutil.copytree(RESULT, tmp_path / "result")
    first = fm.load_solution(folder)
    with h5py.File(folder / "solution.h5", mode) as file:
        second = fm.load_solution(folder)
        node = file["rho/0"][()].argmax()
        for solution in (first, second):
            assert solution.density(0, file["points"][node, :2]) == pytest.approx(file["rho/0"][node, 0])


def test_a_policy_loads_without_the_workstations_packages():
    run = python("-c", ON_THE_ROBOT, RESULT)
    assert run.returncode == 0, run.stderr
    controls, refusal = run.stdout.splitlines()
    assert list(map(float, controls.split())) == fm.load_policy(RESULT)(0.5, [[0.1, 0.2], [9, 9]]).ravel().tolist()
    assert "needs h5py" in refusal


@pytest.mark.parametrize("inputs", [4, 6, 9])
def test_vtk_reads_any_number_of_inputs(tmp_path, inputs):
    control = np.random.default_rng(0).random((len(MESH.points), inputs))
    with series_file(tmp_path, {"points": spatial(MESH.points), "cells": MESH.cells}) as series:
        series.add_time(0, 0.0, "points", {"control": control})
    read = pyvista.read(tmp_path / "solution.xdmf")
    read = read[0] if isinstance(read, pyvista.MultiBlock) else read
    assert (np.column_stack([read[f"control_{k + 1}"] for k in range(inputs)]) == control).all()


def test_a_folder_is_locked_where_only_regular_files_can_be(tmp_path, monkeypatch):
    flock = fcntl.flock

    def as_on_nfs(descriptor, operation):
        is_writable = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
        if is_writable and stat.S_ISREG(os.fstat(descriptor).st_mode):
            flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", as_on_nfs)
    monkeypatch.setattr("fem_memhorn.storage.folder.LOCK_SECONDS", 0)
    first = Folder(tmp_path / "out", resume=False, overwrite=False)
    for _ in range(2):  # a solve that is turned away must not take the lock with it
        with pytest.raises(fm.StorageError, match="another solve"):
            Folder(tmp_path / "out", resume=False, overwrite=True)
    first.close()
    assert not list(tmp_path.iterdir())


def test_a_lock_on_a_file_that_was_just_removed_does_not_count(tmp_path, monkeypatch):
    flock = fcntl.flock
    holders = [Folder(tmp_path, resume=False, overwrite=False)]

    def after_the_holder_has_left(descriptor, operation):
        if holders:
            holders.pop().close()
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", after_the_holder_has_left)
    second = Folder(tmp_path, resume=False, overwrite=False)
    monkeypatch.setattr("fem_memhorn.storage.folder.LOCK_SECONDS", 0)
    with pytest.raises(fm.StorageError, match="another solve"):
        Folder(tmp_path, resume=False, overwrite=False)
    second.close()


@pytest.mark.parametrize("is_open_mpi", [False, True])
def test_open_mpis_terminal_gets_plain_lines(monkeypatch, capsys, is_open_mpi):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.delenv("OMPI_COMM_WORLD_SIZE", raising=False)
    if is_open_mpi:
        monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    Progress(shown=True, has_target=False).epoch({"epoch": 1, "cost": 2.5})
    line = "  epoch    1  cost 2.5"
    assert capsys.readouterr().out == (f"{line}\n" if is_open_mpi else f"\r{line}\x1b[K")


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    from fem_memhorn.mesh.operator import compiler

    def refuse(*_arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = Folder(tmp_path / "out", resume=False, overwrite=False)
    assert folder.staging.is_dir()
    folder.close()
    # Unlocked, the shared cache is not safe to clean or to write.
    with compiler._cache_folder() as cache:
        assert cache.is_dir() and tmp_path not in cache.parents


@in_ci
def test_a_home_that_cannot_be_read_does_not_stop_a_solve(tmp_path, monkeypatch):
    (tmp_path / "home").write_text("a file, which not even root can open as a folder")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    run = cli("solve", TINY_FILE, "-o", tmp_path / "out")
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    ("target", "value", "cause"),
    [
        ("dolfinx.__version__", "0.9.0", "DOLFINx 0.11, but this is 0.9.0"),
        ("petsc4py.PETSc.ScalarType", np.complex128, "real scalars .* complex128"),
        ("petsc4py.PETSc.ScalarType", np.float32, "double precision, .* float32"),
        ("petsc4py.PETSc.Sys", type("Sys", (), {"getVersion": lambda: (3, 23, 4)}), "3.23.5 or later, .* 3.23.4"),
    ],
)
def test_the_wrong_build_is_named(monkeypatch, target, value, cause):
    stack.require_stack()
    monkeypatch.setattr(target, value)
    with pytest.raises(fm.MemhornError, match=cause):
        stack.require_stack()


def test_an_old_vtk_is_named_before_it_can_crash(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setattr(pyvista, "vtk_version_info", (9, 3, 1))
    with pytest.raises(fm.MemhornError, match=r"VTK 9\.4 or later"):
        Painter()._plotter.close()
