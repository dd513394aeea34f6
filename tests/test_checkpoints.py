"""Real kills, real ranks, damaged files and full disks."""

import dataclasses
import os
import shutil
import signal
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, ROOT, SMALL, TINY, cli, command, edited, problem, python, solve, solve_file, summary

import fem_memhorn as fm
from fem_memhorn.storage import history
from fem_memhorn.storage.checkpoint import Checkpoint

STORED = ROOT / "tests" / "stored"


def stop_after(epoch, how, folder, *flags, ranks=1, whom="all"):
    """Signal a solve once it has printed that epoch. Returns its exit status and the last epoch printed."""
    arguments = command("-m", "fem_memhorn", "solve", SMALL, "-o", folder, *flags, ranks=ranks)
    last = 0
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        for line in process.stdout:
            if line.startswith("  epoch"):
                last = int(line.split()[1])
                if last == epoch:
                    family = descendants(process.pid)
                    for pid in {"all": family, "launcher": family[:1], "one rank": family[-1:]}[whom]:
                        try:
                            os.kill(pid, how)
                        except ProcessLookupError:
                            continue
    return process.returncode, last


def descendants(pid):
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *(found for child in children for found in descendants(int(child)))]


def saved_epochs(folder):
    return len(Checkpoint(folder / "checkpoint" / "state.npz").state.records)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def unfinished(tmp_path):
    solve_file(SMALL, tmp_path / "out", {"max_epochs": 8}, check=False)
    return tmp_path / "out"


def test_killed_twice_and_resumed_on_other_ranks(tmp_path, small_result):
    folder = tmp_path / "out"
    for epoch, ranks, flags in ((3, 2, []), (9, 2, ["--resume"])):
        status, last = stop_after(epoch, signal.SIGKILL, folder, *flags, ranks=ranks)
        assert status != 0 and not (folder / "summary.json").exists()
        assert saved_epochs(folder) >= last - 1
    run = cli("solve", SMALL, "-o", folder, "--resume", ranks=3)
    assert run.returncode == 0 and "3 of 3 ranks" in run.stdout
    resumed, whole = summary(folder), summary(small_result)
    assert resumed["cost"] == pytest.approx(whole["cost"], rel=1e-3)
    assert [record["epoch"] for record in resumed["history"]] == list(range(1, resumed["epochs"] + 1))
    assert resumed["epochs"] <= whole["epochs"] + 1


def test_stopping_after_every_epoch_changes_nothing(tmp_path):
    """A hard target, so that the stops fall on changes of penalty and of grid too."""
    case = problem(drift=["y", "-x"], input=[[0], [1]], noise=np.diag([0.25, 0.8]), target=fm.Gaussian([0, 0.3], 0.15))
    settings = fm.Settings(particles=1000, tolerance=0.02, cost_tolerance=0.05)
    whole = solve(case, settings)
    for limit in range(1, len(whole.history) + 2):
        part = solve(case, dataclasses.replace(settings, max_epochs=limit), output=tmp_path, resume=True, check=False)
    assert part.status == "converged" and len(whole.summary["tradeoff"]) > 1
    assert part.cost == pytest.approx(whole.cost, rel=1e-3)


@pytest.mark.parametrize(
    ("how", "ranks", "whom"),
    [
        (signal.SIGINT, 1, "all"),
        (signal.SIGTERM, 1, "all"),
        (signal.SIGTERM, 2, "one rank"),
        (signal.SIGTERM, 2, "launcher"),
    ],
)
def test_a_signal_saves_and_stops(tmp_path, small_result, how, ranks, whom):
    status, last = stop_after(5, how, tmp_path, ranks=ranks, whom=whom)
    assert status == 3 and summary(tmp_path)["status"] == "interrupted"
    assert saved_epochs(tmp_path) == last
    assert solve_file(SMALL, tmp_path, resume=True).cost == pytest.approx(summary(small_result)["cost"], rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("-x - v", "-x - 1.001*v", "drift"),
        ("[0.3, 0]", "[0.3, 0.001]", "initial"),
        ("[-2, 2]", "[-2, 2.1]", "domain"),
        ("penalty = 10", "penalty = 11", "target.penalty"),
        ("particles = 4000", "steps = 20", "solver.steps"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(tmp_path, unfinished, old, new, key):
    before = contents(unfinished)
    with pytest.raises(fm.StorageError, match=f"different problem: {key} has changed"):
        solve_file(edited(tmp_path, old, new), unfinished, resume=True)
    assert contents(unfinished) == before


def test_the_same_problem_in_other_words_resumes(tmp_path, unfinished):
    assert solve_file(edited(tmp_path, "-x - v", "-(v + x)"), unfinished, resume=True).status == "converged"


@pytest.mark.parametrize("where", [0.01, 0.3, 0.9, None])
def test_a_damaged_checkpoint_is_refused_and_left_alone(unfinished, where):
    path = unfinished / "checkpoint" / "state.npz"
    data = bytearray(path.read_bytes())
    if where is None:
        del data[len(data) // 2 :]
    else:
        at = int(where * len(data))
        data[at : at + 200] = bytes(255 - byte for byte in data[at : at + 200])
    path.write_bytes(data)
    before = contents(unfinished)
    with pytest.raises(fm.StorageError, match=r"state\.npz: the checkpoint is damaged"):
        solve_file(SMALL, unfinished, resume=True)
    assert contents(unfinished) == before


FULL_DISK = """
import resource, signal, sys
from mpi4py import MPI
from fem_memhorn import cli
from fem_memhorn.storage import history
history.IN_MEMORY_BYTES = int(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
if MPI.COMM_WORLD.rank == int(sys.argv[2]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[3]),) * 2)
sys.exit(cli.main(sys.argv[4:]))
"""


@pytest.mark.parametrize(
    ("in_memory", "rank", "limit", "words"),
    [(10**9, 0, 10**5, "state.npz: cannot be written"), (0, 1, 10**5, "history"), (10**9, 0, 3 * 10**6, "solution.h5")],
)
def test_a_full_disk_leaves_the_last_good_state(unfinished, small_result, in_memory, rank, limit, words):
    run = python("-c", FULL_DISK, in_memory, rank, limit, "solve", SMALL, "-o", unfinished, "--resume", ranks=2)
    (message,) = run.stderr.splitlines()
    assert run.returncode == 2 and words in message
    assert saved_epochs(unfinished) >= 8 and fm.load_solution(unfinished).status == "max_epochs"
    assert solve_file(SMALL, unfinished, resume=True).cost == pytest.approx(summary(small_result)["cost"], rel=1e-3)


def test_results_are_replaced_only_when_asked(tmp_path, small_result):
    folder = shutil.copytree(small_result, tmp_path / "out")
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    with pytest.raises(fm.StorageError, match="--overwrite"):
        solve_file(SMALL, folder)
    assert solve_file(SMALL, folder, resume=True).status == "converged"
    with pytest.raises(fm.InputError):
        solve_file(edited(tmp_path, "0.5*x^2", "log(x)"), folder, overwrite=True)
    assert contents(folder) == before
    assert solve(problem(), output=folder, overwrite=True).cost != summary(small_result)["cost"]
    assert (folder / "notes.txt").read_text() == "mine"


def test_resuming_with_a_tighter_tolerance_goes_on(tmp_path):
    loose = solve(problem(), output=tmp_path)
    tight = solve(problem(), dataclasses.replace(QUICK, tolerance=1e-4), output=tmp_path, resume=True)
    assert tight.terminal_error <= 1e-4 < loose.terminal_error
    assert tight.history[0] == loose.history[0]


def test_memory_does_not_grow_with_the_steps(tmp_path, monkeypatch):
    def run(steps):
        settings = dataclasses.replace(
            TINY, mesh_size=0.06, steps=steps, max_epochs=2, acceleration="none", hilbert_tolerance=0.01
        )
        tracemalloc.start()
        try:
            solution = solve(problem(), settings, output=tmp_path, overwrite=True, check=False)
            return solution, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    in_memory, _ = run(20)
    monkeypatch.setattr(history, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("fem_memhorn.geometry.grid.CACHE_BYTES", 0)
    (streamed, few), (_, many) = run(20), run(200)
    assert streamed.cost == pytest.approx(in_memory.cost, rel=1e-12)
    assert many - few < 0.5 * 8 * 180 * streamed.summary["unknowns"]  # half of one more stored field


@pytest.mark.parametrize("version", sorted(STORED.glob("v*")), ids=lambda path: path.name)
def test_stored_formats_still_open(tmp_path, version):
    """These folders were written by released versions. Never regenerate them."""
    expected = np.loadtxt(version / "control.csv", delimiter=",")
    folder = shutil.copytree(version / "result", tmp_path / "result")
    assert fm.load_policy(folder)(0.4, expected[:, :2])[:, 0] == pytest.approx(expected[:, 2], rel=1e-12)
    stored = fm.load_solution(folder)
    assert stored.density(0, [0.3, 0]) == pytest.approx(1 / (2 * np.pi * 0.08), rel=0.25)
    resumed = solve_file(version / "problem.toml", folder, resume=True, check=False)
    assert resumed.history[: len(stored.history)] == stored.history and len(resumed.history) > len(stored.history)
    assert resumed.cost == pytest.approx(solve_file(version / "problem.toml", check=False).cost, rel=1e-3)


def test_a_newer_format_asks_for_an_upgrade(tmp_path, small_result, monkeypatch):
    monkeypatch.setattr("fem_memhorn.policy.FORMAT_VERSION", 0)
    with pytest.raises(fm.StorageError, match=r"format version 1.*upgrade"):
        fm.load_policy(small_result)
