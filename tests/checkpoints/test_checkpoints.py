"""Real kills, real ranks, damaged files and full disks."""

import dataclasses
import os
import resource
import shutil
import signal
import subprocess
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import (
    IN_CI,
    ROOT,
    SMALL,
    TINY,
    TINY_FILE,
    cli,
    command,
    edited,
    in_ci,
    problem,
    python,
    sketch,
    sketch_file,
    solve,
    solve_file,
    summary,
)

import fem_memhorn as fm
from fem_memhorn.checkpoints import journal
from fem_memhorn.checkpoints.checkpoint import Checkpoint
from fem_memhorn.checkpoints.migration import MIGRATIONS
from fem_memhorn.checks import loop
from fem_memhorn.driver.watcher import Watcher
from fem_memhorn.storage import history, versions
from fem_memhorn.storage.archive import Archive
from fem_memhorn.storage.versions import scheme_of

STORED = ROOT / "tests" / "stored"
SAVING_EVERY_EPOCH = """
from fem_memhorn import cli
from fem_memhorn.runtime import stack
stack.require_stack()
from fem_memhorn.checkpoints import journal
journal.LONGEST_PAUSE = 0
raise SystemExit(cli.main())
"""


def stop_after(epoch, how, folder, *flags, ranks=1, whom="all", path=SMALL):
    """Signal a solve once it has printed that epoch. Returns its exit status and the last epoch printed."""
    arguments = command("-c", SAVING_EVERY_EPOCH, "solve", path, "-o", folder, *flags, ranks=ranks)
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


def assert_resumes(folder, whole):
    """To the end of the run that was never stopped, with no epoch done twice."""
    resumed, expected = sketch_file(folder, resume=True), summary(whole)
    assert resumed.status == "converged" and resumed.cost == pytest.approx(expected["cost"], rel=1e-3)
    assert [record["epoch"] for record in resumed.history] == list(range(1, len(resumed.history) + 1))
    assert len(resumed.history) <= expected["epochs"] + 1
    return resumed


@pytest.fixture(scope="module")
def stopped_early(tmp_path_factory):
    return sketch_file(tmp_path_factory.mktemp("stopped"), {"max_epochs": 5}).folder


@pytest.fixture
def unfinished(tmp_path, stopped_early):
    return shutil.copytree(stopped_early, tmp_path / "out")


def test_killed_on_two_ranks_and_resumed_on_one(tmp_path, tiny_result):
    status, last = stop_after(4, signal.SIGKILL, tmp_path, ranks=2, path=TINY_FILE)
    assert status != 0 and not (tmp_path / "summary.json").exists()
    assert saved_epochs(tmp_path) >= last - 1
    assert_resumes(tmp_path, tiny_result)


@pytest.mark.parametrize(("cost", "pause"), [(0.01, 0.5), (10, 60)])
def test_checkpoints_take_a_small_share_of_the_time_and_are_never_far_apart(monkeypatch, cost, pause):
    clock = SimpleNamespace(now=100.0)
    monkeypatch.setattr(journal, "time", SimpleNamespace(monotonic=lambda: clock.now))
    book = journal.Journal(SimpleNamespace(bcast=lambda value: value), None, None, None, saves=True)
    assert book.is_due()
    book.save(None, SimpleNamespace(stream_history=lambda _: setattr(clock, "now", 100 + cost)))
    clock.now = 100 + 0.99 * pause
    assert not book.is_due()
    clock.now = 100 + 1.01 * pause
    assert book.is_due()


@in_ci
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


@pytest.mark.parametrize(
    "grid",
    [pytest.param({"mesh_size": 0.2, "steps": 10}, marks=IN_CI), pytest.param({}, marks=pytest.mark.slow)],
    ids=["fixed", "planned"],
)
def test_stopping_after_every_epoch_changes_nothing(tmp_path, grid):
    """A hard target, so that the stops fall on changes of penalty and of grid too."""
    case = problem(drift=["y", "-x"], input=[[0], [1]], noise=np.diag([0.25, 0.8]), target=fm.Gaussian([0, 0.3], 0.15))
    changes = {"cost_tolerance": 0.05, "mesh_size": None, "steps": None} | grid
    whole = sketch(case, changes)
    for limit in range(1, len(whole.history) + 2):
        part = sketch(case, changes | {"max_epochs": limit}, output=tmp_path, resume=True)
    assert part.status == "converged" and len(whole.summary["tradeoff"]) > 1
    assert part.cost == pytest.approx(whole.cost, rel=1e-3)


@pytest.mark.parametrize(("how", "epoch"), [(signal.SIGINT, 1), (signal.SIGTERM, 5)])
def test_a_signal_in_an_epoch_saves_and_stops(tmp_path, tiny_result, monkeypatch, how, epoch):
    after_epoch = Watcher.after_epoch

    def signalling(self, record):
        after_epoch(self, record)
        if record["epoch"] == epoch:
            signal.raise_signal(how)

    monkeypatch.setattr(Watcher, "after_epoch", signalling)
    assert sketch_file(tmp_path).status == "interrupted" and saved_epochs(tmp_path) == epoch
    assert_resumes(tmp_path, tiny_result)


@pytest.mark.parametrize(("limit", "particles"), [(None, 1000), (5, 500)], ids=["solved", "out of epochs"])
def test_a_signal_in_the_particle_check_saves_and_stops(tmp_path, tiny_result, monkeypatch, limit, particles):
    """In the ensemble's flight, and in the subsample's."""
    fly, flown = loop.fly, []

    def signalling(*arguments):
        for moment in fly(*arguments):
            if len(moment.x) == particles:
                flown.append(moment.t)
            if len(flown) == 3:
                signal.raise_signal(signal.SIGTERM)
            yield moment

    with monkeypatch.context() as patch:
        patch.setattr(loop, "fly", signalling)
        stopped = sketch_file(tmp_path, {"max_epochs": limit})
    assert stopped.status == "interrupted" and stopped.summary["flown"] is None and len(flown) == 3
    assert saved_epochs(tmp_path) == len(stopped.history) == (limit or summary(tiny_result)["epochs"])
    assert np.isfinite(stopped.control(0.5, [0, 0])).all()
    resumed = assert_resumes(tmp_path, tiny_result)
    assert resumed.history[: len(stopped.history)] == stopped.history
    assert len(resumed.summary["levels"]) == len(summary(tiny_result)["levels"])


@in_ci
@pytest.mark.parametrize(
    ("how", "ranks", "whom"),
    [
        (signal.SIGINT, 1, "all"),
        (signal.SIGTERM, 2, "one rank"),
        (signal.SIGTERM, 2, "launcher"),
    ],
)
def test_a_signal_to_the_command_saves_and_stops(tmp_path, small_result, how, ranks, whom):
    status, last = stop_after(5, how, tmp_path, ranks=ranks, whom=whom)
    assert status == 3 and summary(tmp_path)["status"] == "interrupted"
    assert saved_epochs(tmp_path) == last
    assert solve_file(SMALL, tmp_path, resume=True).cost == pytest.approx(summary(small_result)["cost"], rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("-x - v", "-x - 1.001*v", "drift"),
        ("mean = [0.3, 0]", "mean = [0.3, 0.001]", "initial"),
        ("[-2, 2]", "[-2, 2.1]", "domain"),
        ("penalty = 10", "penalty = 11", "target.penalty"),
        ("steps = 8", "steps = 20", "solver.steps"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(tmp_path, unfinished, old, new, key):
    before = contents(unfinished)
    with pytest.raises(fm.StorageError, match=f"different problem: {key} has changed"):
        solve_file(edited(tmp_path, old, new, TINY_FILE), unfinished, resume=True)
    assert contents(unfinished) == before


def test_the_same_problem_in_other_words_resumes(tmp_path, unfinished):
    path = edited(tmp_path, "-x - v", "-(v + x)", TINY_FILE)
    assert sketch_file(unfinished, path=path, resume=True).status == "converged"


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
        solve_file(TINY_FILE, unfinished, resume=True)
    assert contents(unfinished) == before


@pytest.mark.parametrize(("limit", "words"), [(5 * 10**4, "state.npz: cannot be written"), (25 * 10**4, "solution.h5")])
def test_a_full_disk_leaves_the_last_good_state(unfinished, tiny_result, limit, words):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
    try:
        with pytest.raises(fm.StorageError, match=words):
            sketch_file(unfinished, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert saved_epochs(unfinished) >= 5 and fm.load_solution(unfinished).status == "max_epochs"
    assert_resumes(unfinished, tiny_result)


FULL_DISK = """
import resource, signal, sys
from mpi4py import MPI
from fem_memhorn import cli
from fem_memhorn.checkpoints import journal
from fem_memhorn.storage import history
history.IN_MEMORY_BYTES = int(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
if MPI.COMM_WORLD.rank == int(sys.argv[2]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[3]),) * 2)
sys.exit(cli.main(sys.argv[4:]))
"""


@pytest.mark.parametrize(
    ("in_memory", "rank", "limit", "words"),
    [
        pytest.param(10**9, 0, 10**5, "state.npz: cannot be written", marks=pytest.mark.slow),
        pytest.param(0, 1, 10**5, "history", marks=IN_CI),
        pytest.param(10**9, 0, 3 * 10**6, "solution.h5", marks=pytest.mark.slow),
    ],
)
def test_a_full_disk_on_one_rank_stops_all(tmp_path, small_result, in_memory, rank, limit, words):
    unfinished = sketch_file(tmp_path, {"max_epochs": 8}, SMALL).folder
    run = python("-c", FULL_DISK, in_memory, rank, limit, "solve", SMALL, "-o", unfinished, "--resume", ranks=2)
    (message,) = run.stderr.splitlines()
    assert run.returncode == 2 and words in message
    assert saved_epochs(unfinished) >= 8 and fm.load_solution(unfinished).status == "max_epochs"
    assert solve_file(SMALL, unfinished, resume=True).cost == pytest.approx(summary(small_result)["cost"], rel=1e-3)


def test_results_are_replaced_only_when_asked(tmp_path, tiny_result):
    folder = shutil.copytree(tiny_result, tmp_path / "out")
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    with pytest.raises(fm.StorageError, match="--overwrite"):
        solve_file(TINY_FILE, folder)
    assert solve_file(TINY_FILE, folder, resume=True).status == "converged"
    with pytest.raises(fm.InputError):
        solve_file(edited(tmp_path, "0.5*x^2", "log(x)", TINY_FILE), folder, overwrite=True)
    assert contents(folder) == before
    assert sketch(problem(), output=folder, overwrite=True).cost != summary(tiny_result)["cost"]
    assert (folder / "notes.txt").read_text() == "mine"


def test_resuming_with_a_tighter_tolerance_goes_on(tmp_path, brownian_sketch):
    folder = shutil.copytree(brownian_sketch.folder, tmp_path / "out")
    tight = sketch(problem(), {"tolerance": 1e-4}, output=folder, resume=True)
    assert tight.status == "converged" and tight.terminal_error <= 1e-4 < brownian_sketch.terminal_error
    assert tight.history[0] == brownian_sketch.history[0]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps(tmp_path, monkeypatch):
    def run(steps):
        changes = {
            "mesh_size": 0.06,
            "steps": steps,
            "max_epochs": 2,
            "acceleration": "none",
            "hilbert_tolerance": 0.01,
        }
        tracemalloc.start()
        try:
            solution = solve(
                problem(), dataclasses.replace(TINY, **changes), output=tmp_path, overwrite=True, check=False
            )
            return solution, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    in_memory, _ = run(20)
    monkeypatch.setattr(history, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("fem_memhorn.geometry.times.IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("fem_memhorn.storage.policy_file.IN_MEMORY_BYTES", 0)
    (streamed, few), (_, many) = run(20), run(200)
    assert streamed.cost == pytest.approx(in_memory.cost, rel=1e-12)
    assert many - few < 0.5 * 8 * 180 * streamed.summary["unknowns"]  # half of one more stored field


def test_a_history_on_disk_gives_the_same_answer(brownian_sketch, monkeypatch):
    monkeypatch.setattr(history, "IN_MEMORY_BYTES", 0)
    assert sketch(problem()).cost == pytest.approx(brownian_sketch.cost, rel=1e-12)


@pytest.mark.parametrize("version", sorted(STORED.glob("v*")), ids=lambda path: path.name)
def test_stored_formats_still_open(tmp_path, version):
    """These folders were written by released versions. Never regenerate them."""
    expected = np.loadtxt(version / "control.csv", delimiter=",")
    folder = shutil.copytree(version / "result", tmp_path / "result")
    assert fm.load_policy(folder)(0.4, expected[:, :2])[:, 0] == pytest.approx(expected[:, 2], rel=1e-12)
    stored = fm.load_solution(folder)
    assert stored.density(0, [0.3, 0]) == pytest.approx(1 / (2 * np.pi * 0.08), rel=0.25)
    resumed = sketch_file(folder, path=version / "problem.toml", resume=True)
    assert resumed.history[: len(stored.history)] == stored.history and len(resumed.history) > len(stored.history)
    assert resumed.cost == pytest.approx(sketch_file(path=version / "problem.toml").cost, rel=1e-3)


def test_a_version_1_checkpoint_is_migrated_and_saved_anew(tmp_path):
    folder = shutil.copytree(STORED / "v1" / "result", tmp_path / "result")
    path, old = folder / "checkpoint" / "state.npz", summary(folder)
    state = Checkpoint(path).state
    assert state.records == old["history"] and state.penalty == 10
    assert len(state.iteration.multiplier) == old["unknowns"] and len(state.grid.times) == old["steps"] + 1
    assert state.phase_records == []  # old records lack figures that the rules now read
    sketch_file(folder, {"max_epochs": old["epochs"] + 1}, STORED / "v1" / "problem.toml", resume=True)
    assert Checkpoint(path).state.decisions == state.decisions and saved_epochs(folder) == old["epochs"] + 1


def test_a_frame_of_version_2_starts_from_its_best_multiplier():
    path = STORED / "v2" / "result" / "checkpoint" / "state.npz"
    state, old = Checkpoint(path).state, summary(STORED / "v2" / "result")
    assert state.records == old["history"] and state.phase_records == []
    assert (
        state.iteration.best is None
        and len(state.iteration.guess) == old["unknowns"]
        and np.ptp(state.iteration.guess) > 0
    )


def test_the_counters_of_version_1_reach_the_tally():
    data = {"penalty": 40.0, "mismatch": 0.5, "stages": [], "levels": [], "records": [{}] * 7, "seconds": 3.0}
    data |= {"grid": {}, "trial": [1.0], "best": None, "secants": {}, "watch": {"rejections": 2}}
    data |= {"step_remedies": 3, "tried_mismatch": True, "retreats": 2}
    for migrate in MIGRATIONS:
        data = migrate(data)
    assert [data["tally"][name] for name in ("step_rises", "has_matched_channels", "retreats")] == [3, True, 2]
    assert (data["penalty"], data["mismatch"], data["phase_began"]) == (40, 0.5, 7)
    assert (data["iteration"]["guess"], data["iteration"]["rejections"]) == ([1.0], 2)


def test_the_decisions_of_version_5_give_what_a_solve_now_keeps_as_it_goes(tmp_path):
    case = problem(drift=["y", "-x"], input=[[0], [1]], noise=np.diag([0.25, 0.8]), target=fm.Gaussian([0, 0.3], 0.15))
    sketch(case, {"steps": None, "mesh_size": None, "cost_tolerance": 0.05}, output=tmp_path)
    state = Checkpoint(tmp_path / "checkpoint" / "state.npz").state
    migrated = MIGRATIONS[4]({"decisions": state.decisions, "iteration": {"best": None}})
    assert migrated["tally"] == vars(state.tally) and state.tally.refinements and state.tally.step_shortenings
    for name in ("phase_began", "climb_began", "climbs_on_shorter_steps"):
        assert migrated[name] == getattr(state, name)


def test_each_file_names_its_scheme(tiny_result):
    policy, checkpoint = Archive(tiny_result / "policy.npz", "policy"), tiny_result / "checkpoint" / "state.npz"
    headers = [summary(tiny_result), policy.header, Archive(checkpoint, "checkpoint").header]
    assert [header["scheme"] for header in headers] == ["mesh"] * 3
    assert [scheme_of(summary(STORED / version / "result")) for version in ("v1", "v2")] == ["mesh", "frame"]


def test_a_newer_format_asks_for_an_upgrade(tiny_result, monkeypatch):
    monkeypatch.setitem(versions.SCHEMES["mesh"].newest_versions, "policy", 0)
    with pytest.raises(fm.StorageError, match=r"format version 1.*upgrade"):
        fm.load_policy(tiny_result)
