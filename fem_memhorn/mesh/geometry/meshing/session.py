"""Starting and ending Gmsh without disturbing the process."""

import contextlib
import ctypes
import signal
from collections.abc import Iterator

import gmsh


@contextlib.contextmanager
def _signals_kept() -> Iterator[None]:
    """Gmsh's start and end reset signal handlers, SIGTERM's among them, behind Python's back."""
    get, put = ctypes.pythonapi.PyOS_getsig, ctypes.pythonapi.PyOS_setsig
    get.restype, put.argtypes = ctypes.c_void_p, [ctypes.c_int, ctypes.c_void_p]
    handlers = {number: get(number) for number in range(1, 32)}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if get(number) != handler:
                put(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextlib.contextmanager
def session() -> Iterator[None]:
    """A quiet Gmsh, which leaves alone any model that the caller has open."""
    ours = not gmsh.isInitialized()
    if ours:
        with _signals_kept():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
    terminal = gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.option.setNumber("General.Terminal", terminal)
        if ours:
            with _signals_kept():
                gmsh.finalize()
