"""fem-memhorn and a compiled grid code side by side, on the quiet spring with a soft target.

Each timing is a fresh process, the rivals take turns, and medians are reported. Start it without
mpirun, on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import numpy as np

HERE = Path(__file__).resolve().parent
PROBLEM, BALL = HERE / "spring_a_quiet_soft.toml", HERE / "ball_soft.toml"
REFERENCE_COST = 3.7882
CLOSE = 2e-4
BASELINE = """
import json, sys, time, grid_baseline
grid_baseline.solve(30)  # compiles it
start = time.perf_counter()
cost = grid_baseline.solve(int(sys.argv[1]))
print(json.dumps({"cost": cost, "solve": time.perf_counter() - start}))
"""


def timed(command: list, **options) -> dict:
    """Wall seconds and peak megabytes of a process."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
    output = process.stdout.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        sys.exit(output)
    return {"wall": time.perf_counter() - start, "megabytes": usage.ru_maxrss * 1024 / 1e6, "output": output}


def baseline(cells: int) -> dict:
    run = timed([sys.executable, "-c", BASELINE, cells], cwd=HERE)
    return run | json.loads(run["output"]) | {"cells": cells}


def product(folder: Path, ranks: int = 1, source: Path = PROBLEM, **settings: float) -> dict:
    folder.mkdir(exist_ok=True)
    path = folder / "problem.toml"
    path.write_text(source.read_text() + "\n[solver]\n" + "".join(f"{k} = {v}\n" for k, v in settings.items()))
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    run = timed([*launcher, sys.executable, "-m", "fem_memhorn", "solve", path, "-o", folder / "out", "--overwrite"])
    summary = json.loads((folder / "out" / "summary.json").read_text())
    finest = [record["seconds"] for record in summary["history"] if record["level"] == len(summary["levels"]) - 1]
    epoch = median(np.diff(finest)) if len(finest) > 1 else np.nan
    return run | summary | {"solve": summary["seconds"]["solve"], "epoch": epoch}


def in_turns(repeats: int, **jobs) -> dict[str, dict[str, float]]:
    """The median of each number that each job reports."""
    rounds = [{name: job() for name, job in jobs.items()} for _ in range(repeats)]
    keys = ("wall", "megabytes", "solve", "cost", "epoch", "epochs", "unknowns")
    return {name: {k: median(r[name][k] for r in rounds) for k in keys if k in rounds[0][name]} for name in jobs}


def row(measure: str, value: float, target: str = "") -> None:
    print(f"{measure:58}{value:10.3g}   {target}", flush=True)


def against_the_baseline(folder: Path, repeats: int) -> None:
    found = in_turns(repeats, ours=lambda: product(folder), fine=lambda: baseline(100), coarse=lambda: baseline(40))
    ours, fine, coarse = found.values()
    for name, run in (("fem-memhorn", ours), ("baseline, 100 cells", fine), ("baseline, 40 cells", coarse)):
        row(f"{name}: seconds to solve", run["solve"], f"cost off by {run['cost'] / REFERENCE_COST - 1:+.3%}")
        row(f"{name}: peak MB", run["megabytes"], "under 500" * (run is ours))
    row("solve / 100-cell baseline", ours["solve"] / fine["solve"])
    row("solve / 40-cell baseline", ours["solve"] / coarse["solve"], "at most 5")
    row("fem-memhorn: seconds for the whole process", ours["wall"])
    # Ours must know that it is this close. The baseline is given the first size that happens to be.
    tight = product(folder, cost_tolerance=CLOSE)
    rival = next(run for run in map(baseline, range(40, 400, 20)) if abs(run["cost"] / REFERENCE_COST - 1) <= CLOSE)
    for name, run in (("fem-memhorn", tight), (f"baseline, {rival['cells']} cells", rival)):
        row(f"{name}: seconds to {CLOSE:.2%}", run["solve"], f"cost off by {run['cost'] / REFERENCE_COST - 1:+.3%}")


def scaling(folder: Path, repeats: int, source: Path, sizes: tuple[float, float], steps: int) -> None:
    """The mesh sizes give about 10,000 and 100,000 unknowns."""

    def on(size: float, ranks: int = 1, place: str = "a") -> dict:
        return product(folder / place, ranks, source, mesh_size=size, steps=steps, particles=1000)

    def two_at_once() -> dict:
        with ThreadPoolExecutor() as pool:
            return max(pool.map(lambda place: on(sizes[1], place=place), "ab"), key=lambda run: run["solve"])

    on(2 * sizes[0])  # compiles the forms
    jobs = {"small": lambda: on(sizes[0]), "large": lambda: on(sizes[1]), "shared": lambda: on(sizes[1], 2)}
    small, large, shared, apart = in_turns(repeats, **jobs, apart=two_at_once).values()
    for run, ranks in ((small, 1), (large, 1), (shared, 2)):
        total = f"{run['solve']:.1f} s in all, {run['megabytes']:.0f} MB"
        row(f"{run['unknowns']:,.0f} unknowns, {ranks} rank(s): seconds an epoch", run["epoch"], total)
    growth = large["unknowns"] / small["unknowns"] / 10
    row("ten times the unknowns: time an epoch", large["epoch"] / small["epoch"] / growth, "at most 12")
    row("ten times the unknowns: epochs", large["epochs"] / small["epochs"], "at most 1.3")
    possible = 2 * large["solve"] / apart["solve"]
    row("two separate solves gain", possible)
    for key, what in (("epoch", "an epoch"), ("solve", "the solve")):
        gain = large[key] / shared[key]
        row(f"two ranks gain, on {what}", gain, f"{gain / possible:.2f} of that; at least 0.8")


def policy(folder: Path, repeats: int) -> None:
    import timeit

    import fem_memhorn as fm

    product(folder)
    law, x = fm.load_policy(folder / "out"), np.random.default_rng(0).uniform(-1, 1, (100_000, 2))
    law(0.5, x)
    batch, single = (
        median(timeit.repeat(lambda p=p: law(0.5, p), number=20, repeat=3 * repeats)) / 20 for p in (x, x[0])
    )
    row("policy: million points a second", len(x) / batch / 1e6, "at least 2")
    row("policy: microseconds for one point", 1e6 * single)


def work_and_error(folder: Path, repeats: int) -> None:
    from matplotlib.figure import Figure

    sizes = (30, 40, 56, 80, 112, 144)
    tight = {"tolerance": 3e-4, "particles": 1000}
    ours = {f"{n} cells": lambda n=n: product(folder, mesh_size=2 / n, steps=n // 2, **tight) for n in sizes}
    theirs = {f"{n} cells": lambda n=n: baseline(n) for n in sizes}
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, jobs in (("fem-memhorn, uniform mesh", ours), ("grid baseline", theirs)):
        runs = in_turns(max(1, repeats // 3), **jobs)
        points = [(run["solve"], 100 * abs(run["cost"] / REFERENCE_COST - 1)) for run in runs.values()]
        axes.loglog(*zip(*points, strict=True), "o-", label=label)
        for cells, point in zip(sizes, points, strict=True):
            axes.annotate(str(cells), point, (5, 5), textcoords="offset points", fontsize="small")
            row(f"{label}, {cells} cells: seconds", point[0], f"cost {runs[f'{cells} cells']['cost']:.5f}")
    default = in_turns(repeats, default=lambda: product(folder))["default"]
    axes.loglog(
        default["solve"], 100 * abs(default["cost"] / REFERENCE_COST - 1), "*", ms=14, label="fem-memhorn, defaults"
    )
    axes.set(xlabel="seconds to solve", ylabel="error of the cost, %", title="Labels give the cells a side")
    axes.grid(alpha=0.3)
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/error_against_time.png", dpi=120)


PARTS = {
    "baseline": against_the_baseline,
    "policy": policy,
    "scaling": lambda *common: scaling(*common, PROBLEM, (2 / 99, 2 / 316), 32),
    "tetrahedra": lambda *common: scaling(*common, BALL, (0.115, 0.05), 16),
    "curve": work_and_error,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        product(Path(scratch))  # warms the compile caches
        for name in options.only:
            PARTS[name](Path(scratch), options.repeats)


if __name__ == "__main__":
    main()
