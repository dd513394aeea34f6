import dataclasses
import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import fem_memhorn as fm

ROOT = Path(__file__).resolve().parents[2]
PROBLEMS = ROOT / "tests" / "problems"
SMALL = PROBLEMS / "small.toml"
TINY_FILE = PROBLEMS / "tiny.toml"
QUICK = fm.Settings(cost_tolerance=0.02, particles=4000)
TINY = fm.Settings(mesh_size=0.25, steps=8, particles=1000, tolerance=0.02)

IN_CI = [pytest.mark.slow, pytest.mark.ci]


def in_ci(test):
    """Mark a test as too slow for every run, but wanted before a merge."""
    return pytest.mark.slow(pytest.mark.ci(test))


def problem(**changes):
    """Brownian motion with two inputs and unequal noise, with any entry replaced."""
    entries = {
        "states": ["x", "y"],
        "horizon": [0, 1],
        "drift": [0, 0],
        "input": [[1, 0], [0, 1]],
        "noise": [[0.7, 0], [0, 0.5]],
        "domain": fm.Box([[-2, 2], [-1.5, 1.5]]),
        "initial": fm.Gaussian([-0.5, 0], 0.1),
        "target": fm.Gaussian([0.5, 0], 0.1),
    }
    return fm.Problem(**entries | changes)


def brownian_bridge_cost(shift, variance, noise):
    """Along one axis and over unit time, between two Gaussians of the same variance."""
    covariance = (np.sqrt(4 * variance**2 + noise**4) - noise**2) / 2
    conditional = variance - covariance**2 / variance
    spread = 2 * (variance - covariance) - noise**2 - noise**2 * np.log(conditional / noise**2)
    return (shift**2 + spread) / 2


def solve(problem, settings=QUICK, **options):
    return fm.solve(problem, settings, progress=False, **options)


def solve_file(path, output=None, changes=None, **options):
    problem, settings = fm.load_problem(path)
    return solve(problem, dataclasses.replace(settings, **changes or {}), output=output, **options)


def brief_flights():
    """A context with a rougher particle check, which otherwise takes most of a tiny solve's time."""
    return mock.patch.multiple("fem_memhorn.checks.verification", REFERENCE_POINTS=4000, LEAST_STEPS=16)


def unflown():
    """A context with no particle check, for tests of the cost alone."""
    flown = {"agrees": True, "touched_outer_walls": 0.0, "cost": 0.0, "cost_sampling_error": 0.0}
    flown |= {"terminal_error": 0.0, "terminal_error_sampling_error": 0.0}
    flown |= {"optimum": 0.0, "optimum_allowed_difference": sys.float_info.max}
    return mock.patch("fem_memhorn.checks.verification.ParticleCheck.fly", return_value=flown)


def sketch(problem, changes=None, **options):
    """A solve on a tiny grid, whatever its status."""
    with brief_flights():
        return solve(problem, dataclasses.replace(TINY, **changes or {}), check=False, **options)


def sketch_file(output=None, changes=None, path=TINY_FILE, **options):
    with brief_flights():
        return solve_file(path, output, changes, check=False, **options)


def edited(folder, old, new, source=SMALL):
    """A copy of a problem file with one piece of text replaced."""
    text = source.read_text()
    assert old in text
    path = folder / "problem.toml"
    path.write_text(text.replace(old, new))
    return path


def command(*arguments, ranks=1):
    return [*["mpirun", "-n", str(ranks)] * (ranks > 1), sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, timeout=300, **options):
    """A real process, or several. The timeout only turns a hang into a failure."""
    return subprocess.run(command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=timeout, **options)


def cli(*arguments, **options):
    return python("-m", "fem_memhorn", *arguments, **options)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def fitted_rate(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


PRELUDE = f"""
import sys
sys.path.insert(0, {str(ROOT / "tests" / "support")!r})
import dataclasses, json
from mpi4py import MPI
from helpers import *
world = MPI.COMM_WORLD
SPREAD = dataclasses.replace(TINY, unknowns_per_rank=1)
"""


def on_ranks(ranks, code, **options):
    """Run the code, which must assert what it expects, on every rank."""
    run = python("-m", "mpi4py", "-c", PRELUDE + code, ranks=ranks, **options)
    assert run.returncode == 0, run.stderr
    return run
