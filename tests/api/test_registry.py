"""A scheme is found through its one entry in the registry."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, TINY, problem, python
from mpi4py import MPI

import fem_memhorn as fm
from fem_memhorn.driver import schemes
from fem_memhorn.pictures.scene import Scene
from fem_memhorn.registry import SCHEMES, Part
from fem_memhorn.storage.archive import Archive, write_archive
from fem_memhorn.storage.fields import Fields

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize("name", SCHEMES)
def test_every_part_is_where_the_registry_says(name):
    entry = SCHEMES[name]
    assert all(callable(part.load()) for part in vars(entry).values() if isinstance(part, Part))
    assert issubclass(entry.fields.load(), Fields) and issubclass(entry.scene.load(), Scene)
    assert set(entry.newest_versions) == {"result", "policy", "checkpoint"}


def test_policies_load_no_solver_and_no_plotting_library():
    code = "import sys, fem_memhorn; [*map(fem_memhorn.load_policy, sys.argv[1:])]; print(*sys.modules)"
    modules = set(python("-c", code, STORED / "v1" / "result", STORED / "v2" / "result").stdout.split())
    assert {"fem_memhorn.mesh.stored", "fem_memhorn.frame.stored"} <= modules
    assert not modules & {"dolfinx", "petsc4py", "mpi4py", "gmsh", "matplotlib", "fem_memhorn.stepping"}


def test_an_entry_is_all_that_a_third_schemes_result_needs(tmp_path, monkeypatch):
    original = STORED / "v2" / "result"
    folder = shutil.copytree(original, tmp_path / "result")
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"scheme": "third"}))
    policy = Archive(original / "policy.npz", "policy")
    arrays = [(name, policy[name]) for name in policy.names()]
    write_archive(folder / "policy.npz", policy.header | {"scheme": "third"}, arrays)
    with pytest.raises(fm.StorageError, match=r"scheme 'third'.*upgrade"):
        fm.load_solution(folder)

    known = fm.load_solution(original)
    t, x = known.times[3], np.zeros((1, len(summary["states"])))
    control = known.control(t, x)
    monkeypatch.setitem(SCHEMES, "third", dataclasses.replace(SCHEMES["frame"]))
    monkeypatch.delitem(SCHEMES, "frame")
    solution = fm.load_solution(folder)
    assert solution.control(t, x) == control and solution.density(t, x) == known.density(t, x)
    assert all(file.exists() for file in solution.policy.export(tmp_path / "c").files)
    assert all(file.exists() for file in fm.plot(solution, only="end_densities"))


def test_a_scheme_takes_a_problem_or_leaves_it_to_the_later_ones(monkeypatch):
    def offer(job, otherwise):
        return "third" if job.resumed == "third" else otherwise()

    monkeypatch.setattr(schemes, "OFFERS", [offer, *schemes.OFFERS])
    assert schemes.choose_scheme(MPI.COMM_SELF, problem(), TINY, print, "third") == "third"
    assert schemes.choose_scheme(MPI.COMM_SELF, problem(), TINY, print).name == "mesh"
