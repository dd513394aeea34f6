"""Compiling forms into a cache that a killed or concurrent run cannot spoil."""

import atexit
import contextlib
import functools
import hashlib
import json
import os
import shutil
import sysconfig
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ffcx.codegeneration.jit
import ffcx.options
from dolfinx import fem

from fem_memhorn.errors import MemhornError
from fem_memhorn.mesh.operator.forms import CellForms
from fem_memhorn.runtime.deadline import compiling
from fem_memhorn.runtime.files import Lock, take_lock

FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-signed-zeros", "-fno-trapping-math", "-freciprocal-math"]
# All of them, since FFCx takes any that is left out from the working folder or the user's configuration.
OPTIONS: dict[str, Any] = {name: entry[1] for name, entry in ffcx.options.FFCX_DEFAULT_OPTIONS.items()}
OPTIONS["scalar_type"] = "float64"
_BUILD_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")


def _toolchain() -> str:
    """A name for all that decides what a form compiles to."""
    variables = {name: (os.environ.get(name), sysconfig.get_config_var(name)) for name in _BUILD_VARIABLES}
    words = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()
    programs = [Path(found).resolve() for found in map(shutil.which, words) if found]
    compilers = [(str(program), program.stat().st_size) for program in programs]
    recipe = [ffcx.__version__, OPTIONS, FLAGS, variables, compilers]
    return hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]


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
            file = held.enter_context((folder / "lock").open("w"))
            lock = take_lock(file.fileno(), wait=True)
        except OSError:
            lock = Lock.UNSUPPORTED
        yield folder if lock is Lock.TAKEN else _private_folder()


def _read_ffcx_options() -> None:
    """FFCx reads its configuration once, and fails if the home folder cannot be read. We use none of it."""
    try:
        ffcx.options.get_options(OPTIONS)
    except OSError:
        own = os.environ.get("XDG_CONFIG_HOME")
        os.environ["XDG_CONFIG_HOME"] = str(_private_folder())
        try:
            ffcx.options.get_options(OPTIONS)
        finally:
            del os.environ["XDG_CONFIG_HOME"]
            if own is not None:
                os.environ["XDG_CONFIG_HOME"] = own


def from_cache[T](load: Callable[[Path], T]) -> T:
    """`load` takes a module from a folder, and builds it if it is not there. A damaged cache is made anew."""
    with compiling, _cache_folder() as folder:
        modules = folder / f"forms-{_toolchain()}"
        try:
            return load(modules)
        except Exception:
            shutil.rmtree(modules, ignore_errors=True)
        try:
            return load(modules)
        except json.JSONDecodeError as error:
            raise MemhornError(
                f"FFCx cannot read ffcx_options.json, in the working folder or in ~/.config/ffcx ({error})"
            ) from None
        except OSError as error:
            raise MemhornError(f"the weak forms cannot be compiled: {error}") from error
        except Exception as error:
            raise MemhornError(f"the weak forms do not compile; is a C compiler installed? ({error})") from error


def _compile(form: Any, modules: Path) -> Any:
    # The system drops the lock when its holder dies, so what is unfinished now is stale.
    for source in modules.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            for leftover in modules.glob(f"{source.stem}.*"):
                leftover.unlink()
    _read_ffcx_options()
    # Not through DOLFINx, which would add options from files of its own.
    (compiled,), module, code = ffcx.codegeneration.jit.compile_forms(
        [form], OPTIONS, modules, timeout=1, cffi_extra_compile_args=FLAGS
    )
    return fem.forms.CompiledForm(form, compiled, module, code, OPTIONS["scalar_type"])


@functools.cache
def cell_forms(dim: int) -> tuple[CellForms, Any, Any]:
    """The forms, with the stiffness and the divergence compiled and ready to bind to any mesh."""
    forms = CellForms(dim)
    stiffness, divergence = (
        from_cache(functools.partial(_compile, form)) for form in (forms.stiffness, forms.divergence)
    )
    return forms, stiffness, divergence
