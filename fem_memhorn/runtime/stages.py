"""Naming the stage of a solve in the errors that leave it."""

import contextlib
from collections.abc import Iterator

from fem_memhorn.runtime.deadline import Stopped


@contextlib.contextmanager
def stage(doing: str) -> Iterator[None]:
    """`doing` follows the word "while". The innermost stage names the error."""
    try:
        yield
    except Stopped as error:
        vars(error).setdefault("stage", doing)
        raise


def stage_of(error: BaseException) -> str:
    return str(getattr(error, "stage", "solving"))
