"""Errors that say in which stage they came, so that no input ends in a bare traceback."""

import contextlib
import signal
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fem_memhorn.errors import (
    MemhornError,
    OutOfMemory,
    Unforeseen,
    UnforeseenRuntime,
    UnforeseenSystem,
    UnforeseenType,
    UnforeseenValue,
)

PACKAGE = Path(__file__).parents[1]
MARKS = ("_stage", "_is_callers")  # attributes of an error, which travel with it to other ranks
KINDS = {
    ValueError: UnforeseenValue,
    TypeError: UnforeseenType,
    RuntimeError: UnforeseenRuntime,
    OSError: UnforeseenSystem,
}


@contextlib.contextmanager
def stage(doing: str) -> Iterator[None]:
    """`doing` follows the word "while". The innermost stage names the error."""
    try:
        yield
    except Exception as error:
        vars(error).setdefault("_stage", doing)
        raise


def stage_of(error: BaseException) -> str:
    return str(getattr(error, "_stage", "solving"))


@contextlib.contextmanager
def callers_code() -> Iterator[None]:
    """What the caller's own code raises reaches the caller as it is. Some raise in order to end a solve."""
    try:
        yield
    except Exception as error:
        vars(error)["_is_callers"] = True
        raise


def is_callers(error: BaseException) -> bool:
    """From `callers_code`, from a signal handler such as an alarm's, or from a filter that raises warnings."""
    if getattr(error, "_is_callers", False) or isinstance(error, Warning):
        return True
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


@contextlib.contextmanager
def guarding(doing: str) -> Iterator[None]:
    """The outermost stage, which raises only `MemhornError` and the caller's own errors. Also a decorator.

    Trial steps may overflow, and are then rejected for what they give, so NumPy's warnings would only alarm.
    """
    try:
        with stage(doing), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"(fem_memhorn|numpy|scipy)\b")
            yield
    except Exception as error:
        if isinstance(error, MemhornError) or is_callers(error):
            raise
        place = _place(error)
        if place is None:  # the call itself was wrong
            raise
        if isinstance(error, MemoryError):
            raise OutOfMemory(f"memory ran out while {stage_of(error)} ({error}); ask for a smaller grid") from error
        kind = next((own for builtin, own in KINDS.items() if isinstance(error, builtin)), Unforeseen)
        raise kind(f"an unforeseen failure while {stage_of(error)}, at {place}: {_cause(error)}") from error


def _cause(error: Exception) -> str:
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text}"


def _place(error: Exception) -> str | None:
    """The last in this package. The command line shows no traceback, so a report of the failure has only this."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        if PACKAGE in file.parents and file != Path(__file__):
            return f"{file.relative_to(PACKAGE)}:{frame.lineno}"
    return None
