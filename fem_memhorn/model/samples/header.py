"""Finding the names of the columns among the lines above the numbers."""

import re
from typing import NamedTuple

from fem_memhorn.errors import InputError
from fem_memhorn.model.samples import names
from fem_memhorn.model.samples.cells import is_number
from fem_memhorn.model.samples.records import MARKS, Record, split_line, without_empty_end
from fem_memhorn.model.samples.table import Request

_SPACED_NAME = re.compile(r"[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]|/ ?\S+))*")
_LEAD_IN = re.compile(r"^\s*(?:\w+ )?\w+\s*[:=]\s")  # as in "columns: x v"


class Header(NamedTuple):
    record: Record
    names: list[str]


def find_header(above: list[Record], separator: str, widths: list[int], request: Request) -> Header | None:
    """The line that names the most of what is wanted, or else the nearest with a name for each column."""
    best = None
    most_known = 0
    for record in above:
        headings = _headings(record, separator, widths, request)
        if headings is None:
            continue
        known = count_known(headings, request)
        is_idle_comment = bool(record.comment) and not known
        if known >= most_known and not is_idle_comment:
            best = Header(record, headings)
            most_known = known
    if above and not most_known:
        _refuse_other_order(above[-1], request.names)
    return best


def _headings(record: Record, separator: str, widths: list[int], request: Request) -> list[str] | None:
    """The first way of reading the line as names that fits the table."""
    # With a real separator, a header that names every state needs no particular length.
    if separator != " " and names_all(record.cells, request):
        return record.cells
    fitting = (cells for cells in _readings(record, separator) if len(cells) in widths)
    return next(fitting, None)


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
    numbers = sorted(cell for cell in record.cells if is_number(cell))
    countings = (range(start, start + len(numbers)) for start in (0, 1))
    return any(numbers == sorted(map(str, counting)) for counting in countings)


def _readings(record: Record, separator: str) -> list[list[str]]:
    """Ways to split a line into names. A comment need not use the separator of the numbers."""
    readings = [record.cells]
    if record.comment or separator == " " or len(record.cells) == 1:
        for line in (record.text, _LEAD_IN.sub("", record.text)):
            readings += [without_empty_end(split_line(line, mark)) for mark in MARKS if mark in line]
            readings.append([name.strip('"') for name in _SPACED_NAME.findall(line)])
    if separator == " ":  # a unit is no column of its own
        readings = [cells for cells in readings if not any(cell.startswith(("[", "(", "/")) for cell in cells)]
    return [cells for cells in readings if cells]


def _refuse_other_order(record: Record, wanted: list[str]) -> None:
    """A line such as "velocity v, position x" cannot be matched to the columns, but must not be contradicted."""
    without_units = re.sub(r"\(.*?\)|\[.*?\]", " ", record.text)
    words = re.findall(r"\w+", without_units.casefold())
    in_order = [name.casefold() for name in wanted]
    found = [word for word in dict.fromkeys(words) if word in in_order]
    if len(found) == len(wanted) and found != in_order:
        raise InputError(
            f"line {record.line}: lists the states in another order, but is not a header with one name for "
            "each column; make it one"
        )
