"""Pieces of error messages."""

import difflib
from collections.abc import Iterable


def brief(value: object) -> str:
    """The value as it is quoted in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggest(name: str, known: Iterable[str]) -> str:
    """The nearest known name, or else all of them."""
    known = list(known)
    for spelling in (name, name.lower()):
        nearest = difflib.get_close_matches(spelling, known, n=1, cutoff=0.5)
        if nearest:
            return f"did you mean '{nearest[0]}'?"
    return "known names: " + ", ".join(known)
