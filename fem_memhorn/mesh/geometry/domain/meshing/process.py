"""Running Gmsh in a process of its own, which can be ended at any time."""

import dataclasses
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from fem_memhorn.errors import InputError, MemhornError
from fem_memhorn.mesh.geometry.domain.meshing.messages import (
    REPLY,
    REQUEST,
    Fault,
    Recipe,
    Reply,
    Request,
    receive,
    send,
)
from fem_memhorn.mesh.geometry.domain.meshing.sources import readable_copy
from fem_memhorn.runtime.deadline import check_deadline

# It finds packages where its parent does, and loads this folder by itself, under a name that no installed one has.
_START = """
import sys
package, folder, *sys.path[:] = sys.argv[1:]
import importlib, types
sys.modules["_meshing"] = types.ModuleType("_meshing")
sys.modules["_meshing"].__path__ = [package]
importlib.import_module("_meshing.start").main(folder)
"""
GMSH_SECONDS = 900
SECONDS_BETWEEN_WORDS = 10.0
SECONDS_BETWEEN_LOOKS = 0.1  # at the deadline
CURE = "If walls touch or nearly touch, move them a little apart, or let them overlap"

type Say = Callable[[str], None]


class RecipeFailed(InputError):
    """The file was read, but this way of meshing it did not work."""


class GmshFailed(RecipeFailed):
    """In Gmsh's own words."""


def run_gmsh(request: Request, say: Say | None) -> Reply:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if request.path is None:
            return _ask(request, folder, "the box", say)
        path = Path(request.path)
        copy = readable_copy(path, folder, shape_only=not request.is_fixed)
        request = dataclasses.replace(request, path=str(copy.path), has_cracks=copy.has_cracks)
        if copy.moves_its_mesh:
            request = dataclasses.replace(request, recipe=Recipe.OWN_SIZES.value, is_fixed=True)
        try:
            return _ask(request, folder, path.name, say)
        except InputError as error:  # speak of the user's files, and not of their copies
            cause = str(error).replace(str(copy.path), path.name).replace(str(folder / "files"), "")
            raise type(error)(cause) from None


def _ask(request: Request, folder: Path, subject: str, say: Say | None) -> Reply:
    send(folder / REQUEST, vars(request))
    status = _run(folder, subject, say)
    if status == -signal.SIGPROF:
        raise GmshFailed(f"cannot be meshed: Gmsh makes no headway. {CURE}")
    if not (folder / REPLY).exists():
        raise GmshFailed(f"Gmsh stopped without a mesh (exit status {status}). {CURE}")
    fields = receive(folder / REPLY)
    match fields.get("fault"):
        case Fault.NO_GMSH:
            raise MemhornError(fields["cause"])
        case Fault.FILE:
            raise InputError(f"cannot be meshed: {fields['cause']}")
        case Fault.RECIPE:
            raise GmshFailed(f"cannot be meshed: {fields['cause']}. {CURE}")
    return Reply(**fields)


def _run(folder: Path, subject: str, say: Say | None) -> int:
    """The exit status."""
    check_deadline()
    began = time.monotonic()
    next_word = SECONDS_BETWEEN_WORDS
    with _start(folder) as process:
        try:
            while not _has_ended(process):
                check_deadline()
                seconds = time.monotonic() - began
                if seconds > GMSH_SECONDS:
                    raise InputError(f"Gmsh did not finish within {GMSH_SECONDS} s. {CURE}")
                if say is not None and seconds > next_word:
                    say(f"Gmsh is still meshing {subject}, after {seconds:.0f} s")
                    next_word += SECONDS_BETWEEN_WORDS
        finally:
            process.kill()
    return process.returncode


def _start(folder: Path) -> subprocess.Popen[bytes]:
    """It inherits blocked signals: a terminal or a scheduler sends them to every process, but they are for the solver.

    Its input is a pipe, whose closing tells it that the solver has died.
    """
    search_path = [os.path.abspath(entry) for entry in sys.path]  # noqa: PTH100 (an entry may be empty)
    command = [sys.executable, "-P", "-c", _START, str(Path(__file__).parent), str(folder), *search_path]
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    try:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _has_ended(process: subprocess.Popen[bytes]) -> bool:
    try:
        process.wait(SECONDS_BETWEEN_LOOKS)
    except subprocess.TimeoutExpired:
        return False
    return True
