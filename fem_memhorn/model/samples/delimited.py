"""A table from delimited text: which lines are titles, which is the header, and which are points."""

import itertools
import re
from collections import Counter

from fem_memhorn.errors import InputError
from fem_memhorn.model.samples.cells import is_failed_number, is_number
from fem_memhorn.model.samples.header import count_known, find_header, is_column_numbers, names_all
from fem_memhorn.model.samples.records import Record, split_records
from fem_memhorn.model.samples.summaries import is_summary_label
from fem_memhorn.model.samples.table import MIN_SAMPLES, Column, Request, Table, surveyed

PREAMBLE_LINES = 100  # how far down a header is looked for below lines of numbers


def read_delimited(text: str, request: Request) -> Table:
    records, separator = split_records(text, len(request.states))
    records = _upright(records, request)
    numeric = _numeric_positions(records, len(request.states))
    start = _first_whole_row(records, numeric, request)
    rows = [record for record in records[start:] if record.cells]
    width = Counter(len(row.cells) for row in surveyed(rows)).most_common(1)[0][0]
    widest = max(len(row.cells) for row in rows)
    has_row_names = _has_row_names(rows, separator)
    above = [record for record in records[:start] if not _is_damaged(record, numeric, width)]
    found = find_header(above, separator, [width, widest] + [width - 1] * has_row_names, request)
    if found is None or not count_known(found[1], request):
        found = _numbered_header(records, start, request, insist=found is None) or found
    header, names = found or (None, None)
    body = _body(records, start, header, numeric, width)
    if skipped := len(records) - len(body) - (header is not None):
        request.left_out.append(f"{skipped} line{'s' * (skipped > 1)} of titles or comments")
    if names is not None and len(names) == width - 1 and has_row_names:
        names = ["", *names]
    if names and len(names) >= width and all(_is_aside(row, len(names)) for row in body if len(row.cells) > len(names)):
        names = names + [""] * (widest - len(names))
    return _table(body, names, width, _least_length(body, names, width, separator, len(request.states)))


def _upright(records: list[Record], request: Request) -> list[Record]:
    """A file with one long line for each state is turned to have one line for each point."""
    rows = [record.cells for record in records if record.cells]
    is_wide = 0 < len(rows) <= len(request.states) + 1 and all(len(row) == len(rows[0]) >= MIN_SAMPLES for row in rows)
    if not is_wide or names_all(rows[0], request):
        return records
    return [Record(number, list(cells), len(cells)) for number, cells in enumerate(zip(*rows, strict=True), 1)]


def _numbers_at(record: Record) -> tuple[int, ...]:
    return tuple(k for k, cell in enumerate(record.cells) if is_number(cell))


def _numeric_positions(records: list[Record], states: int) -> tuple[int, ...]:
    """Where most rows have their numbers."""
    # From the end, so that a tie goes against the titles.
    patterns = Counter(pattern for pattern in map(_numbers_at, surveyed(records[::-1])) if len(pattern) >= states)
    if not patterns:
        raise InputError(f"no row has {states} number{'s' * (states > 1)}, one for each state")
    return patterns.most_common(1)[0][0]


def _first_whole_row(records: list[Record], numeric: tuple[int, ...], request: Request) -> int:
    whole = (k for k, record in enumerate(records) if set(numeric) <= set(_numbers_at(record)))
    start = next(whole)
    for k, record in enumerate(records[:PREAMBLE_LINES]):
        if not _numbers_at(record) and names_all(record.cells, request):
            if k > start and (below := next((row for row in whole if row > k), None)):
                request.warnings.append(f"the numbers above the header in line {record.line} were left out")
                return below
            break
    return start


def _is_damaged(record: Record, numeric: tuple[int, ...], width: int) -> bool:
    """Whether a row above the first whole one is a point rather than a title, so that it is not dropped unseen."""
    cells = [record.cells[k] for k in numeric if k < len(record.cells)]
    if record.length < width or not any(cell.strip("-") for cell in cells):  # a dash marks a column with no unit
        return False
    if all(is_number(cell) or is_failed_number(cell) for cell in cells):
        return True
    is_title = record.cells[0][:1].isalpha() and not re.search(r"\d[.,]\d", record.cells[0])
    return len(record.cells) == width and any(map(is_number, cells)) and not is_title


def _has_row_names(rows: list[Record], separator: str) -> bool:
    """Whether the first column could be the one that R and pandas leave without a name."""
    first = [row.cells[0] for row in rows]
    if len(set(first)) < len(first) or any(is_number(cell) and not cell.isdecimal() for cell in first):
        return False
    # Between commas, whole numbers may be the halves of numbers with decimal commas.
    has_points = any("." in cell for row in surveyed(rows) for cell in row.cells)
    return separator != "," or has_points or Column(None, first).counts_rows or not is_number(first[0])


def _numbered_header(
    records: list[Record], start: int, request: Request, insist: bool
) -> tuple[Record, list[str]] | None:
    """A first line of column numbers, or of the table's size, which would pass for a point.

    Among whole numbers it cannot be told from one, and is refused if `insist`.
    """
    numbered = (
        row for row in records[:start] if len(_numbers_at(row)) >= len(request.states) and is_column_numbers(row)
    )
    first = next((row for row in numbered if not row.cells[0][:1].isalpha()), records[start])
    rest = [record for record in records[start:] if record.cells and record is not first]
    is_size = first.cells == [str(len(rest)), str(len(first.cells))][: len(first.cells)]
    if not rest or not (is_size or is_column_numbers(first)):
        return None
    last = _numbers_at(first)[-1]
    if all(row.cells[last].lstrip("+-").isdecimal() for row in rest if len(row.cells) > last):
        if not insist:
            return None
        raise InputError(
            f"line {first.line}: may be a header of numbers or a point; head the columns {', '.join(request.states)}"
        )
    request.warnings.append(f"line {first.line} was taken for a header of numbers, and not for a point")
    return first, [str(k) for k in range(len(first.cells))] if is_size else first.cells


def _body(
    records: list[Record], start: int, header: Record | None, numeric: tuple[int, ...], width: int
) -> list[Record]:
    def is_point(record: Record) -> bool:
        if header is not None and record.line < header.line:
            return False
        is_blank = record.length >= width and len(record.cells) <= numeric[0]
        return _is_damaged(record, numeric, width) or (header is not None and (is_blank or bool(_numbers_at(record))))

    body = [*filter(is_point, records[:start]), *records[start:]]
    # Files that were joined repeat their header.
    body = [row for row in body if row.cells and (header is None or row.cells != header.cells)]
    while body and _is_footnote(body[-1], width):
        body.pop()
    return body


def _is_footnote(record: Record, width: int) -> bool:
    first = record.cells[0]
    if is_number(first) or is_failed_number(first) or is_summary_label(first):
        return False
    if len(record.cells) == 1:
        return record.length < width or len(first.split()) > 2
    return record.length > width and len(_numbers_at(record)) < len(record.cells) / 2


def _is_aside(row: Record, size: int) -> bool:
    """Whether what stands beyond the named columns is a note, rather than the rest of a split number."""
    return not is_number(row.cells[size]) and is_number(row.cells[size - 1])


def _table(body: list[Record], names: list[str] | None, width: int, least: int) -> Table:
    size = width if names is None else len(names)
    for row in body:
        if len(row.cells) > size and names is not None:
            raise InputError(
                f"line {row.line}: has more values than the header has names; with decimal commas, use ';'"
            )
        if len(row.cells) > size or (row.length < least and not any(map(is_summary_label, row.cells))):
            cause = "a value is missing" if len(row.cells) < size else "check the separator"
            raise InputError(f"line {row.line}: expected {size} values, got {len(row.cells)}; {cause}")
    cells = [list(column) for column in itertools.zip_longest(*(row.cells for row in body), fillvalue="")]
    cells += [[""] * len(body)] * (size - len(cells))
    columns = [Column(None if names is None else names[k], cells[k]) for k in range(size)]
    return Table(columns, [row.line for row in body], "line")


def _least_length(body: list[Record], names: list[str] | None, width: int, separator: str, states: int) -> int:
    """A row may stop short only if no value can have slipped out from between the others."""
    if names is None:
        return width
    full = [row for row in surveyed(body) if len(row.cells) == width]
    return width if separator == " " and full and is_number(full[0].cells[-1]) else states
