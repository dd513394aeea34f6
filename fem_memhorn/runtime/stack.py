"""Loading the libraries that only some of the work needs, and checking that they are the right ones."""

import importlib
import re
import warnings
from typing import Any

import numpy as np

from fem_memhorn.errors import MemhornError

DOLFINX = (0, 11)
OLDEST_PETSC = (3, 23, 5)  # petsc4py's setPreallocationCOO

_INSTALL = (
    "On Linux x86-64 with glibc 2.34 or later, install 'fem-memhorn[binary]' with pip in a fresh environment; "
    "elsewhere, install fenics-dolfinx=0.11 from conda-forge or Spack"
)


def require(module: str, package: str, purpose: str) -> Any:
    """A module that an installation for policies alone may lack."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MemhornError(f"{purpose} needs {package}, which does not load ({error}); install it with pip") from None


def require_stack() -> Any:
    """The world communicator, once the solver's libraries have loaded. MPI must come first."""
    try:
        mpi, petsc, dolfinx = (importlib.import_module(name) for name in ("mpi4py.MPI", "petsc4py.PETSc", "dolfinx"))
    except (ImportError, RuntimeError, OSError) as error:
        raise MemhornError(f"solving needs DOLFINx 0.11 with petsc4py and mpi4py ({error}). {_INSTALL}") from None
    _check_dolfinx(dolfinx.__version__)
    _check_petsc(petsc)
    require("h5py", "h5py", "solving")
    return mpi.COMM_WORLD


def _check_dolfinx(version: str) -> None:
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if release < DOLFINX:
        raise MemhornError(f"solving needs DOLFINx 0.11, but this is {version}. {_INSTALL}")
    if release > DOLFINX:
        warnings.warn(f"fem-memhorn is tested with DOLFINx 0.11 only, and this is {version}", stacklevel=1)


def _check_petsc(petsc: Any) -> None:
    version = tuple(petsc.Sys.getVersion())
    if version < OLDEST_PETSC:
        found = ".".join(map(str, version))
        raise MemhornError(f"solving needs PETSc and petsc4py 3.23.5 or later, but this is {found}. {_INSTALL}")
    if (scalar := np.dtype(petsc.ScalarType)) != np.float64:
        raise MemhornError(
            f"solving needs real scalars in double precision, but this PETSc has {scalar}. In a DOLFINx "
            "container, run 'source dolfinx-real-mode'; with conda, install 'petsc=*=real*'"
        )
