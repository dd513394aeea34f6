"""Compiling forms into a cache that a killed or concurrent run cannot spoil."""

import atexit
import contextlib
import functools
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dolfinx import fem
from mpi4py import MPI

from fem_memhorn.errors import MemhornError
from fem_memhorn.fem.forms import CellForms, EdgeForms
from fem_memhorn.locks import Lock, take_lock

_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-signed-zeros", "-freciprocal-math"]


@functools.cache
def _private_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="fem-memhorn-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextlib.contextmanager
def _cache_folder() -> Iterator[Path]:
    """A folder that no other process is using: the shared one if it can be locked, or else a private one."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path(os.environ.get("HOME", "/"), ".cache")) / "fem-memhorn"
    with contextlib.ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = take_lock(held.enter_context((folder / "lock").open("w")).fileno(), wait=True)
        except OSError:
            lock = Lock.UNSUPPORTED
        yield folder if lock is Lock.TAKEN else _private_folder()


def _compile(form: Any) -> Any:
    with _cache_folder() as folder:
        modules = folder / "forms"
        options = {"cache_dir": modules, "cffi_extra_compile_args": _FLAGS, "timeout": 1}
        # The system drops the lock when its holder dies, so what is unfinished now is stale.
        for source in modules.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                for leftover in modules.glob(f"{source.stem}.*"):
                    leftover.unlink()
        try:
            return fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
        except Exception:
            shutil.rmtree(modules, ignore_errors=True)
        try:
            return fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
        except Exception as error:
            raise MemhornError(f"the weak forms do not compile; is a C compiler installed? ({error})") from error


@functools.cache
def cell_forms(dim: int) -> tuple[CellForms, Any, Any]:
    """The forms, with the stiffness and the divergence compiled and ready to bind to any mesh."""
    forms = CellForms(dim)
    return forms, _compile(forms.stiffness), _compile(forms.divergence)


@functools.cache
def edge_kernels(aligned: bool) -> tuple[int, int]:
    """The addresses of the Hamiltonian's and the generator's kernels. Python never unloads their modules."""
    forms = EdgeForms(aligned)
    return _address(_compile(forms.hamiltonian)), _address(_compile(forms.generator))


def _address(form: Any) -> int:
    return int(form.module.ffi.cast("uintptr_t", form.ufcx_form.form_integrals[0].tabulate_tensor_float64))
