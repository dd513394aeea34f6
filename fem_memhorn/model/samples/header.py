"""Finding the names of the columns among the lines above the numbers."""

import re

from fem_memhorn.errors import InputError
from fem_memhorn.model.samples import names
from fem_memhorn.model.samples.cells import is_number
from fem_memhorn.model.samples.records import SEPARATORS, Record, split_line
from fem_memhorn.model.samples.table import Request

_SPACED_NAME = re.compile(r"[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]|/ ?\S+))*")
_LEAD_IN = re.compile(r"^\s*(?:\w+ )?\w+\s*[:=]\s")  # as in "columns: x v"


def find_header(
    above: list[Record], separator: str, widths: list[int], request: Request
) -> tuple[Record, list[str]] | None:
    """The line that names the most of what is wanted, or else the nearest with a name for each column."""
    best, most = None, -1
    for record in above:
        for cells in _readings(record, separator):
            known = count_known(cells, request)
            # With a real separator, a header that names every state needs no particular length.
            is_sure = separator != " " and cells is record.cells and names_all(cells, request)
            if is_sure or len(cells) in widths:
                if known >= most and (known or not record.comment):
                    best, most = (record, cells), known
                break
    if most <= 0 and above:
        _refuse_other_order(above[-1], request.names)
    return best


def names_all(cells: list[str], request: Request) -> bool:
    return all(names.columns_named(wanted, cells) for wanted in request.names)


def count_known(cells: list[str], request: Request) -> int:
    """Two for each state named, and one for each mentioned, for weights, and for a column that picks rows."""
    named = sum(bool(names.columns_named(wanted, cells)) for wanted in request.names)
    mentioned = sum(any(names.mentions(cell, wanted) for cell in cells) for wanted in request.names)
    has_weights = any(names.is_weights(cell) or cell == request.weights for cell in cells)
    has_selector = any(names.columns_named(name, cells) for name in request.where or {})
    return named + mentioned + has_weights + has_selector


def is_column_numbers(record: Record) -> bool:
    """As pandas writes for columns that have no names."""
    numbers = [cell for cell in record.cells if is_number(cell)]
    return any(sorted(numbers) == sorted(str(start + k) for k in range(len(numbers))) for start in (0, 1))


def _readings(record: Record, separator: str) -> list[list[str]]:
    """Ways to split a line into names. A comment need not use the separator of the numbers."""
    text = record.comment or " ".join(record.cells)
    readings = [record.cells] if record.cells else []
    if record.comment or separator == " " or len(record.cells) == 1:
        for line in (text, _LEAD_IN.sub("", text)):
            readings += [_trimmed(split_line(line, mark)) for mark in SEPARATORS[:-1] if mark in line]
            readings.append([name.strip('"') for name in _SPACED_NAME.findall(line)])
    if separator == " ":  # a unit is no column of its own
        readings = [cells for cells in readings if not any(cell.startswith(("[", "(", "/")) for cell in cells)]
    return [cells for cells in readings if cells]


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _refuse_other_order(record: Record, wanted: list[str]) -> None:
    """A line such as "velocity v, position x" cannot be matched to the columns, but must not be contradicted."""
    text = re.sub(r"\(.*?\)|\[.*?\]", " ", record.comment or " ".join(record.cells))
    in_order = [name.casefold() for name in wanted]
    found = list(dict.fromkeys(word for word in re.findall(r"\w+", text.casefold()) if word in in_order))
    if len(found) == len(wanted) and found != in_order:
        raise InputError(
            f"line {record.line}: lists the states in another order, but is not a header with one name for "
            "each column; make it one"
        )
