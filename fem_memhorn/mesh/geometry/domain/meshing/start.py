"""Where the Gmsh process starts.

In a process of its own, a file that crashes or hangs Gmsh cannot take the solver with it. It starts without the rest
of the package, which is slow to load.
"""

import os
import threading
from pathlib import Path
from typing import Any

from .messages import REPLY, REQUEST, Fault, Request, receive, send

NOT_INSTALLED = (
    "this domain needs Gmsh ({}). Where pip has no gmsh, as on ARM Linux, install python-gmsh from conda-forge"
)
DOES_NOT_LOAD = (
    "Gmsh does not load ({}). On Debian and Ubuntu: apt-get install libglu1-mesa libgl1 "
    "libxft2 libxcursor1 libxinerama1 libxrender1 libgomp1"
)


def main(name: str) -> None:
    folder = Path(name)
    _end_with_the_solver()
    send(folder / REPLY, _answer(Request(**receive(folder / REQUEST)), folder))


def _end_with_the_solver() -> None:
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # a script's question must not wait on the pipe

    def wait() -> None:
        os.read(pipe, 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _answer(request: Request, folder: Path) -> dict[str, Any]:
    try:
        from . import worker
    except ImportError as error:
        return _failure(Fault.NO_GMSH, NOT_INSTALLED.format(error))
    except OSError as error:
        return _failure(Fault.NO_GMSH, DOES_NOT_LOAD.format(error))
    try:
        worker.read_shape(request)
    except Exception as error:  # Gmsh raises bare Exception
        return _failure(Fault.FILE, str(error))
    os.chdir(folder)  # Gmsh may leave pictures of a failure
    try:
        return vars(worker.mesh_shape(request))
    except Exception as error:
        return _failure(Fault.RECIPE, str(error))


def _failure(fault: Fault, cause: str) -> dict[str, Any]:
    return {"fault": fault.value, "cause": cause}
