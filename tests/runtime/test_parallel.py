"""Real ranks."""

import functools
import json
import os

import pytest
from helpers import ROOT, SMALL, TINY_FILE, cli, edited, in_ci, on_ranks, python, summary


@functools.cache
def seen(scenarios, ranks):
    """What each rank saw. The scenarios share one launch, which costs more than any of them."""
    run = python("-m", "mpi4py", ROOT / "tests" / "support" / "scenarios.py", scenarios, ranks=ranks)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout.splitlines()[-1])


def test_two_ranks_give_the_serial_answer(tmp_path, tiny_on_two_ranks):
    """Both in new processes, where Gmsh lists the cells in the same order, so that the particles start alike."""
    assert cli("solve", TINY_FILE, "-o", tmp_path).returncode == 0
    folder, run = tiny_on_two_ranks
    serial, parallel = summary(tmp_path), summary(folder)
    assert run.returncode == 0 and run.stdout.count("converged") == 1 and "\r" not in run.stdout
    assert parallel["levels"][-1]["ranks"] == 2
    assert parallel["cost"] == pytest.approx(serial["cost"], rel=1e-3)
    assert parallel["flown"]["cost"] == pytest.approx(serial["flown"]["cost"], rel=1e-3)


@in_ci
def test_two_ranks_plan_the_same_grids(tmp_path, small_result):
    assert cli("solve", SMALL, "-o", tmp_path, ranks=2).returncode == 0
    serial, parallel = summary(small_result), summary(tmp_path)
    assert parallel["levels"][-1]["ranks"] == 2 and len(parallel["levels"]) == len(serial["levels"])
    assert parallel["cost"] == pytest.approx(serial["cost"], rel=1e-3)


@in_ci
@pytest.mark.parametrize("name", ["varying noise", "matched", "three states"])
def test_sub_communicators_agree_with_one_rank(name):
    ranks = seen("groups", 3)
    assert [rank[name]["ranks"] for rank in ranks] == [2, 2, 1]
    costs = [rank[name]["cost"] for rank in ranks]
    assert max(costs) - min(costs) < 1e-3 * costs[0]


@in_ci
@pytest.mark.parametrize("key", ["drift", "noise", "state_cost"])
@pytest.mark.parametrize("place", ["in the weak form", "in flight"])
def test_an_error_in_a_users_function_on_one_rank_reaches_all(key, place):
    for rank in seen("errors", 2):
        assert f"{key}: your function failed with KeyError: 'lookup table'" in rank[f"{key} {place}"]
        assert rank["after the errors"]["ranks"] == 2 and rank["after the errors"]["cost"] > 0


@in_ci
def test_more_ranks_than_the_mesh_can_use(tmp_path):
    path = edited(tmp_path, "unknowns_per_rank = 100", "unknowns_per_rank = 1\nmesh_size = 2\nsteps = 4")
    run = cli("solve", path, "-o", tmp_path / "out", ranks=5)
    assert run.returncode == 3 and "1 of 5 ranks" in run.stdout
    assert summary(tmp_path / "out")["unknowns"] == 9


@in_ci
def test_a_stale_compile_cache_is_repaired(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    code = "assert solve(problem(), SPREAD, check=False).cost > 0"
    on_ranks(1, code, env=environment)
    first, second, *_ = sorted(tmp_path.rglob("*.c.cached"))
    first.unlink()  # as a killed compile leaves it
    next(second.parent.glob(second.name.split(".")[0] + ".*.so")).write_bytes(b"cut short")
    on_ranks(2, code, env=environment)
    sources = tmp_path.rglob("*.c")
    assert all(source.with_suffix(".c.cached").exists() for source in sources)


@pytest.mark.slow
@pytest.mark.parametrize("solves", [pytest.param(3, marks=pytest.mark.ci), 200])
def test_solves_in_one_process_leak_nothing(solves):
    on_ranks(
        2,
        f"solves = {solves}"
        """
import gc, os
from fem_memhorn.checks import verification
verification.REFERENCE_POINTS, verification.LEAST_STEPS = 2000, 1  # only to be quick
settings = dataclasses.replace(SPREAD, mesh_size=0.5, steps=3, max_epochs=2)

def held():
    '''Open files, and how many more communicators MPI can give.'''
    gc.collect()
    spare = []
    try:
        while len(spare) < 3000:
            spare.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in spare:
        comm.Free()
    return len(os.listdir("/proc/self/fd")), len(spare)

costs = {solve(problem(), settings, check=False).cost}
before = held()
costs |= {solve(problem(), settings, check=False).cost for _ in range(solves)}
assert held() == before, (held(), before)
assert max(costs) - min(costs) < 1e-3 * max(costs)  # the partition may differ
""",
        timeout=600,
    )
