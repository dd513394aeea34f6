"""Installs into clean environments, outside the checkout. They need the package index."""

import os
import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT, SMALL, summary

pytestmark = pytest.mark.slow


def installed(folder, requirement):
    """A function that runs a command in a new environment with the requirement."""
    subprocess.run([sys.executable, "-m", "venv", folder / "env"], check=True)
    environment = os.environ | {"PATH": f"{folder / 'env' / 'bin'}:{os.defpath}", "PYTHONPATH": ""}

    def run(*command):
        return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)

    done = run("pip", "install", requirement)
    assert done.returncode == 0, done.stderr
    return run


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_binary_extra_solves_under_mpirun(tmp_path, wheel, source):
    run = installed(
        tmp_path, f"{wheel}[binary]" if source == "wheel" else f"fem-memhorn[binary] @ git+file://localhost{ROOT}"
    )
    done = run("mpirun", "-n", "2", "fem-memhorn", "solve", SMALL, "-o", "out")
    assert done.returncode == 0, done.stderr
    assert summary(tmp_path / "out")["ranks"] == 2


def test_without_the_extra_no_petsc_or_mpi_comes_in(tmp_path, wheel, small_result):
    assert "fem_memhorn/py.typed" in zipfile.ZipFile(wheel).namelist()
    run = installed(tmp_path, wheel)
    assert not [name for name in ("petsc", "mpi", "dolfinx") if name in run("pip", "freeze").stdout.lower()]
    code = "import sys, fem_memhorn; print(fem_memhorn.load_policy(sys.argv[1])(0, [0, 0]).shape)"
    assert run("python", "-c", code, small_result).stdout == "(1,)\n"
    refused = run("fem-memhorn", "solve", SMALL, "-o", "out")
    assert refused.returncode == 2 and "fem-memhorn[binary]" in refused.stderr
