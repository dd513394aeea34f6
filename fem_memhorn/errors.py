"""The exceptions that the library raises."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fem_memhorn.solution import Solution


class MemhornError(Exception):
    """Base of every error with a message meant for the user."""


class InputError(MemhornError, ValueError):
    """The problem, a setting or an input file is wrong. The message names the key and the cause."""


class StorageError(MemhornError):
    """A result folder or checkpoint cannot be read, written or reused."""


class NotConverged(MemhornError):
    """The solve ended with a status other than `converged`. `solution` is the best result found."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(f"{solution.status}: {solution.message}")
        self.solution = solution


class SweepFailed(MemhornError):
    """Newton's method or a linear solve did not converge in some time step."""
