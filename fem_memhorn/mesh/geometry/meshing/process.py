"""Running Gmsh in a process of its own, and showing that it is still at work."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.mesh.geometry.meshing.sources import readable_copy
from fem_memhorn.runtime.arrays import Floats, Ints

# Loads this folder as a package by itself, under a name that no installed one has.
_START = """
import importlib, sys, types
sys.modules["_meshing"] = types.ModuleType("_meshing")
sys.modules["_meshing"].__path__ = [sys.argv[1]]
importlib.import_module("_meshing.worker").main(sys.argv[2])
"""
GMSH_SECONDS = 900
FIRST_WORD_SECONDS, NEXT_WORD_SECONDS = 3.0, 15.0

type Say = Callable[[str], None]


@dataclass
class Meshed:
    """`points` has three columns. `is_given` says that it comes from a mesh, and cannot be made anew."""

    points: Floats
    cells: Ints
    is_given: bool


def run_gmsh(request: dict[str, Any], path: Path | None, say: Say | None) -> Meshed:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if path is not None:
            request = request | {"path": str(readable_copy(path, folder, shape_only=request["remesh"]))}
        (folder / "request.json").write_text(json.dumps(request, default=np.ndarray.tolist))
        command = [sys.executable, "-P", "-c", _START, str(Path(__file__).parent), name]
        status = _wait(command, path.name if path else "the box", say)
        if (folder / "error.txt").exists():
            cause = (folder / "error.txt").read_text("utf-8")
            if path is not None:  # speak of the user's files, and not of their copies
                cause = cause.replace(request["path"], path.name).replace(str(folder / "files"), "")
            raise InputError(f"cannot be meshed: {cause}")
        if not (folder / "mesh.npz").exists():
            cause = f"exit status {status}" if status else "remove any Exit from the script"
            raise InputError(f"Gmsh stopped without a mesh ({cause})")
        with np.load(folder / "mesh.npz") as mesh:
            return Meshed(mesh["points"], mesh["cells"], bool(mesh["is_given"]))


def _wait(command: list[str], subject: str, say: Say | None) -> int:
    began, pause = time.monotonic(), FIRST_WORD_SECONDS
    nowhere = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere) as process:
        try:
            while (left := began + GMSH_SECONDS - time.monotonic()) > 0:
                try:
                    return process.wait(min(pause, left))
                except subprocess.TimeoutExpired:
                    pause = NEXT_WORD_SECONDS
                if say is not None:
                    say(f"Gmsh is still meshing {subject}, after {time.monotonic() - began:.0f} s")
        finally:
            process.kill()
    raise InputError(f"Gmsh did not finish within {GMSH_SECONDS} s")
