"""Numbers as spreadsheets and programs spell them."""

import re
from collections.abc import Callable

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model.wording import brief
from fem_memhorn.runtime.arrays import Floats

type Cells = Floats | list[str]  # numbers already, or text

_EXPONENT = r"(?:(?:[eEdD]|\*\^)[+-]?\d+)?"  # D is Fortran's, and *^ Mathematica's
_WHOLE = r"(?:\d+|[1-9]\d{0,2}(?:[ '’]\d{3})+)"
_WITH_POINT = rf"[+-]?(?:{_WHOLE}\.?\d*|\.\d+|[1-9]\d{{0,2}}(?:,\d{{3}})+(?:\.\d*)?){_EXPONENT}"
_WITH_COMMA = rf"[+-]?(?:{_WHOLE}(?:,\d+)?|,\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+(?:,\d+)?){_EXPONENT}"
_NUMBER = re.compile(f"{_WITH_POINT}|{_WITH_COMMA}")
_STYLES = {".": re.compile(_WITH_POINT), ",": re.compile(_WITH_COMMA)}
_MISSING = re.compile(r"|[+-]?nan|n/?a|<na>|nat|null|none|missing|#n/a|#nv|[-.?]|--", re.IGNORECASE)
_BROKEN = re.compile(r"[+-]?inf(inity)?|#[A-Z/0]+[!?]|#{3,}", re.IGNORECASE)
_LONGEST = 400  # characters; a longer cell is no number, and would make the patterns slow


def is_number(cell: str) -> bool:
    return len(cell) < _LONGEST and _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_failed_number(cell: str) -> bool:
    """Whether a program wrote this where it had no number to write."""
    return is_missing(cell) or _BROKEN.fullmatch(cell) is not None


def to_numbers(columns: list[Cells], names: list[str], place: Callable[[int], str]) -> list[Floats]:
    """Finite numbers. The columns are judged together, since they share one decimal mark."""
    plain = [values for values in map(_plain, columns) if values is not None]
    if len(plain) == len(columns):
        return plain
    _refuse_other_cells(columns, names, place)
    texts = [cells for cells in columns if isinstance(cells, list)]
    mark = _decimal_mark(texts, place)
    return [_values(cells, mark) for cells in columns]


def as_text(cells: Cells) -> list[str]:
    return cells if isinstance(cells, list) else list(map(str, cells.tolist()))


def _refuse_other_cells(columns: list[Cells], names: list[str], place: Callable[[int], str]) -> None:
    rows = zip(*map(as_text, columns), strict=True)
    for row, cells in enumerate(rows):
        for name, cell in zip(names, cells, strict=True):
            if not is_number(cell):
                raise InputError(f"{place(row)}: {_fault(cell, name)}")


def _plain(cells: Cells) -> Floats | None:
    """The quick way, for numbers as Python spells them."""
    if isinstance(cells, list) and "_" in "".join(cells):
        return None
    try:
        values = np.array(cells, float)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _fault(cell: str, name: str) -> str:
    if not cell:
        return f"the value of {name} is missing (an empty cell); fill it in or remove the row"
    if is_missing(cell):
        return f"{brief(cell)} is not a number, so the value of {name} is missing; fill it in or remove the row"
    return f"{brief(cell)} is not a number"


def _decimal_mark(columns: list[list[str]], place: Callable[[int], str]) -> str:
    everything = [cell for cells in columns for cell in cells]
    fitting = [mark for mark, style in _STYLES.items() if all(map(style.fullmatch, everything))]
    commas = [(row, cell) for cells in columns for row, cell in enumerate(cells) if "," in cell]
    if not commas and "." in fitting:
        return "."
    row, example = commas[0] if commas else (0, everything[0])
    # A mark is taken for thousands only if some number, such as 1,234.5, leaves no doubt.
    has_groups = any(cell.count(",") + cell.count(".") > 1 for cell in everything)
    has_points = any("." in cell for cell in everything)
    if not fitting or (has_points and not has_groups):
        raise InputError(f"{place(row)}: '{example}' has a comma where other numbers have a point; use one of them")
    if len(fitting) > 1:
        raise InputError(f"{place(row)}: the comma in '{example}' may mark thousands or decimals; use a point")
    return fitting[0]


def _values(cells: Cells, mark: str) -> Floats:
    return np.array([_value(cell, mark) for cell in cells]) if isinstance(cells, list) else cells


def _value(cell: str, mark: str) -> float:
    thousands = "[ '’.]" if mark == "," else "[ '’,]"
    digits = re.sub(thousands, "", cell).replace(",", ".")
    return float(re.sub(r"[dD]|\*\^", "e", digits))
