import dataclasses
import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import fem_memhorn as fm

ROOT = Path(__file__).resolve().parent.parent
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


def solve(problem, settings=QUICK, **options):
    return fm.solve(problem, settings, progress=False, **options)


def solve_file(path, output=None, changes=None, **options):
    problem, settings = fm.load_problem(path)
    return solve(problem, dataclasses.replace(settings, **changes or {}), output=output, **options)


def brief_flights():
    """A context with a rougher particle check, which otherwise takes most of a tiny solve's time."""
    return mock.patch.multiple("fem_memhorn.checks.verification", REFERENCE_POINTS=4000, LEAST_STEPS=16)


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
