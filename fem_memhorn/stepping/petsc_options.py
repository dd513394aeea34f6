"""Options for one PETSc solver. They are in PETSc's global database only while that solver works."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

from fem_memhorn.errors import InputError, MemhornError

# Put after a solver's prefix, this names its direct fallback, which the solver's own options must not reach.
EXACT = "exact_"
OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
# These take the name of a viewer, so PETSc would read `false` as one.
_SHOWS = re.compile(r"_(monitor|view|converged_reason|converged_rate)(_|$)")
# How PETSc says that a method needs more of a matrix than its product.
_NEEDS_ENTRIES = re.compile(r"method \w+\(\)|type python|requires IJ|must be AIJ")


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """petsc4py wraps what a callback raises, even Ctrl-C, in an error of its own."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, PETSc.Error) and cause.ierr == OUT_OF_MEMORY:
            raise MemoryError(f"PETSc has run out of memory: {cause}") from None
        raise cause from cause.__cause__


class SolverOptions:
    """The user's `chosen` options come first, then PETSC_OPTIONS, then the `defaults`.

    The names in `chosen` carry their prefix, and those with another one are left out.
    The names in `defaults` carry none.
    """

    def __init__(self, prefix: str, defaults: Mapping[str, Any], chosen: Mapping[str, Any]) -> None:
        self._prefix = prefix
        self._database = PETSc.Options()
        environment = {name.lower(): value for name, value in self._database.getAll().items()}
        self._outside = _with_prefix(prefix, environment)
        self._chosen = _as_petsc_reads_them(_with_prefix(prefix, chosen))
        self._defaults = {prefix + name: value for name, value in defaults.items() if not self.is_chosen(name)}
        self._unread = {name for name in self._chosen if not name.startswith(prefix + EXACT)}

    def is_chosen(self, name: str) -> bool:
        """Whether the user has set this option, in the settings or the environment."""
        return self._prefix + name in self._chosen or self._prefix + name in self._outside

    @contextlib.contextmanager
    def setting_up(self) -> Iterator[None]:
        """Wrap `setFromOptions` and `setUp` in this."""
        # An option can name a class in Python, and then the error need not be PETSc's.
        with self._refusing(Exception), self._lent(self._defaults | self._chosen):
            yield

    def solving(self) -> contextlib.AbstractContextManager[None]:
        """Wrap each `solve` in this, since options such as `snes_view` are read only then."""
        return self._solving_as_chosen() if self._chosen or self._outside else original_errors()

    def warn_of_unread(self) -> None:
        """Call it after a solve that took an iteration, and so has read all that it will.

        It is no error, because the number of ranks, and with it the preconditioner, varies from grid to grid.
        """
        unread = sorted(self._unread)
        self._unread = set()
        for name in unread:
            cause = "it is misspelt, or belongs to a method that is not in use on this grid"
            warnings.warn(f"solver.petsc_options: PETSc did not read '{name}': {cause}", stacklevel=1)

    @contextlib.contextmanager
    def _solving_as_chosen(self) -> Iterator[None]:
        with self._refusing(PETSc.Error), self._lent(self._chosen):
            yield

    @contextlib.contextmanager
    def _refusing(self, kind: type[Exception]) -> Iterator[None]:
        """Blame errors of this kind on the user's options, if there are any."""
        try:
            with original_errors():
                yield
        except (MemhornError, MemoryError):
            raise
        except kind as error:
            given = self._outside | self._chosen
            if not given:
                raise
            listed = ", ".join(name if value is None else f"{name} = {value}" for name, value in given.items())
            raise InputError(f"solver.petsc_options: PETSc refuses {listed}: {_cause(error)}") from None

    @contextlib.contextmanager
    def _lent(self, options: Mapping[str, Any]) -> Iterator[None]:
        try:
            for name, value in options.items():
                self._database[name] = value
            yield
        finally:
            self._unread = {name for name in self._unread if not self._database.used(name)}
            for name in options:
                self._database.delValue(name)
                if name in self._outside:
                    self._database[name] = self._outside[name]


def _with_prefix(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name.startswith(prefix)}


def _cause(error: Exception) -> str:
    """PETSc's own words, without its call stack."""
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines() if "() at " not in line]
    words = " ".join(lines)
    if _NEEDS_ENTRIES.search(words):
        return f"that needs more than the matrix's product, and a frame's matrix is never assembled ({words})"
    return words


def _as_petsc_reads_them(chosen: Mapping[str, Any]) -> dict[str, Any]:
    """A switch is turned on by its bare name, whatever its kind."""
    options: dict[str, Any] = {}
    for name, value in chosen.items():
        if not re.fullmatch(r"[\w.-]+", name, re.ASCII):
            raise InputError(f"solver.petsc_options: '{name}' is not the name of an option; write name = value")
        word = str(value).lower()
        is_viewer = bool(_SHOWS.search(name))
        if word in ("true", "yes", "on") or (is_viewer and word == "1"):
            options[name.lower()] = None
        elif not (is_viewer and word in ("false", "no", "off", "0")):
            options[name.lower()] = value
    return options
