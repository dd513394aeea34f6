"""What the libraries underneath do not see to: errors on one rank, damaged caches, and others' settings."""

import io
import json
import os

import numpy as np
import pytest
from helpers import IN_CI, PRELUDE, TINY_FILE, cli, in_ci, on_ranks, python, summary
from scipy.io import savemat

import fem_memhorn as fm
from fem_memhorn.model.samples import files
from fem_memhorn.model.samples.reading import read_samples
from fem_memhorn.runtime.stack import require_stack

ALONE = """
import importlib
from fem_memhorn.runtime import parallel
parallel.PATIENCE = 1.0
owner, name = getattr(importlib.import_module(sys.argv[1]), sys.argv[2]), sys.argv[3]
def fail(*_arguments):
    raise EOFError("a damaged cache")
if world.rank == 1:
    setattr(owner, name, fail)
sketch(problem(noise=0.7), {"unknowns_per_rank": 1})
"""
SHARED = """
from fem_memhorn.runtime.parallel import Team
team = Team(world, 2)
for kind in (KeyboardInterrupt, MemoryError, fm.StorageError):
    def work():
        team.comm.Barrier()
        if world.rank == 1:
            raise kind("at the end")
    with pytest.raises(kind, match="at the end"):
        team.run(work)
assert team.run(lambda: team.comm.allreduce(1)) == 2
"""
LARGE = """
from mpi4py.util import pkl5
from fem_memhorn.runtime.parallel import Team, on_root

class Old(MPI.Intracomm):
    '''As before MPI 4, with a lower limit.'''
    def bcast(self, *_arguments):
        raise OverflowError

pkl5._bigmpi.blocksize, comm = 1000, Old(world)
sent = np.arange(1000.0)
assert (on_root(comm, lambda: sent) == sent).all() and (Team(comm, 1).run(lambda: sent) == sent).all()
"""
KERNEL = """
import sys
from fem_memhorn.runtime.compiled import compiled

@compiled
def double(x):
    return 2 * x
"""
CACHES = """
import errno, importlib, pathlib
from unittest import mock
import kernel

def run(x):
    '''As a new process would; gives the value, and whether it came from the cache.'''
    double = importlib.reload(kernel).double
    return double(x), bool(double.stats.cache_hits)

def damage(pattern, change):
    (path,) = pathlib.Path("cache").rglob(pattern)
    path.write_bytes(change(path.read_bytes()))

def blank(data):
    start = data.index(b"ELF") + 64
    return data[:start] + bytes(400) + data[start + 400 :]

assert [run(2), run(2)] == [(4, False), (4, True)]
for pattern, length in [("*.nbi", 0), ("*.nbi", -20), ("*.nbc", 99)]:
    damage(pattern, lambda data: data[:length])
    assert [run(2), run(2)] == [(4, False), (4, True)]
damage("*.nbc", blank)
assert [run(2), run(2)] == [(4, False), (4, True)]

# The index is written and the data are not, so that it names the file with the code for integers.
damage("*.nbi", lambda data: b"")
with mock.patch("numba.core.caching.IndexDataCacheFile._save_data", side_effect=OSError(errno.ENOSPC, "full")):
    assert run(0.25) == (0.5, False)
assert [run(0.25), run(0.25)] == [(0.5, False), (0.5, True)]
"""
OTHER_RELEASES = """
import importlib, pathlib
from numba.core.caching import IndexDataCacheFile
import kernel

for private in ("_dump", "save"):  # one that is missed when it is used, and one that is missed at once
    own = vars(IndexDataCacheFile)[private]
    delattr(IndexDataCacheFile, private)
    for _ in range(2):
        double = importlib.reload(kernel).double
        assert double(2) == 4 and not double.stats.cache_hits
    setattr(IndexDataCacheFile, private, own)
assert not list(pathlib.Path("cache").rglob("*.nbc"))
"""


@pytest.mark.parametrize(
    "place",
    [
        pytest.param(("fem_memhorn.mesh.operator.equation", "Equation", "rate"), marks=IN_CI),
        pytest.param(("fem_memhorn.mesh.operator.operator", "Operator", "equation"), marks=pytest.mark.slow),
        pytest.param(("fem_memhorn.recursion.ends", "NodalCondition", "observe"), marks=pytest.mark.slow),
    ],
    ids=lambda place: place[2],
)
def test_an_error_that_leaves_the_other_ranks_waiting_is_printed_and_ends_the_job(place):
    run = python("-c", PRELUDE + ALONE, *place, ranks=2, timeout=120)
    assert run.returncode != 0 and "rank 1 failed" in run.stderr and "EOFError: a damaged cache" in run.stderr


def test_a_team_shares_errors_that_it_can_and_results_of_any_size():
    run = on_ranks(2, SHARED + LARGE + "print('done', flush=True)")
    assert run.stdout.count("done") == 2


@in_ci
def test_a_damaged_or_full_numba_cache_costs_a_recompile(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    run = python("-c", CACHES, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
    assert run.returncode == 0, run.stderr


@in_ci
def test_a_numba_whose_cache_cannot_be_guarded_compiles_afresh(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    run = python("-c", OTHER_RELEASES, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
    assert run.returncode == 0, run.stderr


@in_ci
def test_another_projects_compiler_options_are_not_heeded(tmp_path, tiny_result):
    (tmp_path / "ffcx").mkdir()
    (tmp_path / "ffcx" / "ffcx_options.json").write_text(json.dumps({"table_atol": 10, "part": "diagonal"}))
    (tmp_path / "ffcx_options.json").write_text(json.dumps({"scalar_type": "float32"}))
    (tmp_path / "dolfinx_jit_options.json").write_text(json.dumps({"cffi_libraries": ["absent"]}))
    homes = dict.fromkeys(("XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(tmp_path))
    run = cli("solve", TINY_FILE, "-o", "out", cwd=tmp_path, env=os.environ | homes)
    assert run.returncode == 0, run.stderr
    assert summary(tmp_path / "out")["cost"] == pytest.approx(summary(tiny_result)["cost"], rel=1e-6)


def test_each_compiler_and_set_of_options_has_a_cache_of_its_own(tmp_path, monkeypatch):
    require_stack()
    from fem_memhorn.mesh.operator import compiler

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    changes = [
        lambda: monkeypatch.setenv("CFLAGS", "-ffast-math"),
        lambda: monkeypatch.setenv("CC", str(tmp_path / "cc")),
        lambda: (tmp_path / "cc").touch(0o755),
        lambda: (tmp_path / "cc").write_text("a newer release"),
        lambda: monkeypatch.setitem(compiler.OPTIONS, "epsilon", 1e-7),
    ]
    folders = [compiler.from_cache(str), compiler.from_cache(str)]
    for change in changes:
        change()
        folders.append(compiler.from_cache(str))
    assert folders[0] == folders[1] and len(set(folders)) == 1 + len(changes)


def matlab_file():
    savemat(file := io.BytesIO(), {"X": np.random.default_rng(0).normal(size=(20, 2))})
    return bytearray(file.getvalue())


def test_a_matlab_file_that_crashes_scipy_is_a_message(tmp_path):
    data = matlab_file()
    data[177] = 0xFF  # in the type of the numbers, which SciPy looks up in a table unchecked
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(fm.InputError, match="MATLAB file that cannot be read"):
        read_samples(fm.Samples(tmp_path / "a.mat"), ["x", "y"])


def test_a_reader_that_does_not_return_is_a_message(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "READING_SECONDS", 0)
    (tmp_path / "a.mat").write_bytes(matlab_file())
    with pytest.raises(fm.InputError, match="reader hangs"):
        read_samples(fm.Samples(tmp_path / "a.mat"), ["x", "y"])


@pytest.mark.slow
def test_a_result_of_more_than_two_gibibytes_reaches_every_rank():
    code = """
from fem_memhorn.runtime.parallel import on_root
found = on_root(world, lambda: np.ones(2**28 + 9))
print(len(found), found[-1], flush=True)
"""
    assert on_ranks(2, code).stdout.count(f"{2**28 + 9} 1.0") == 2
