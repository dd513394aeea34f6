"""A table from delimited text: which lines are titles, which is the header, and which are points."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from fem_memhorn.errors import InputError
from fem_memhorn.model.mixtures import MIN_SAMPLES
from fem_memhorn.model.samples.cells import is_failed_number, is_number
from fem_memhorn.model.samples.header import Header, count_known, find_header, is_column_numbers, names_all
from fem_memhorn.model.samples.records import Record, split_records
from fem_memhorn.model.samples.summaries import is_summary_label
from fem_memhorn.model.samples.table import SURVEYED_ROWS, Column, Request, Table, surveyed


@dataclass(frozen=True)
class _Layout:
    """What the rows of points look like."""

    separator: str
    numeric: tuple[int, ...]  # where most have their numbers
    start: int  # the first record that has all those numbers
    width: int  # the commonest number of cells
    widest: int
    has_row_names: bool


def read_delimited(text: str, request: Request) -> Table:
    records, separator = split_records(text, len(request.states))
    records = _upright(records, request)
    layout = _layout(records, separator, request)
    header = _header(records, layout, request)
    body = _body(records, layout, header)
    skipped = len(records) - len(body) - (header is not None)
    if skipped:
        request.left_out.append(f"{skipped} line{'s' * (skipped > 1)} of titles or comments")
    names = None if header is None else _column_names(header, body, layout)
    _refuse_ragged_rows(body, names, layout, len(request.states))
    return _table(body, [None] * layout.width if names is None else names)


def _upright(records: list[Record], request: Request) -> list[Record]:
    """A file with one long line for each state is turned to have one line for each point."""
    rows = [record.cells for record in records if record.cells]
    lengths = {len(row) for row in rows}
    has_few_lines = len(rows) <= len(request.states) + 1
    has_long_lines = len(lengths) == 1 and min(lengths) >= MIN_SAMPLES
    if not (has_few_lines and has_long_lines) or names_all(rows[0], request):
        return records
    turned = zip(*rows, strict=True)
    return [Record(number, list(cells), len(cells)) for number, cells in enumerate(turned, 1)]


def _layout(records: list[Record], separator: str, request: Request) -> _Layout:
    numeric = _numeric_positions(records, len(request.states))
    start = _first_whole_row(records, numeric, request)
    rows = [record for record in records[start:] if record.cells]
    widths = Counter(len(row.cells) for row in surveyed(rows))
    widest = max(len(row.cells) for row in rows)
    return _Layout(separator, numeric, start, _commonest(widths), widest, _has_row_names(rows, separator))


def _commonest[T](counts: Counter[T]) -> T:
    """A tie goes to the one that was counted first."""
    return max(counts, key=lambda item: counts[item])


def _numeric_positions(records: list[Record], states: int) -> tuple[int, ...]:
    from_the_end = surveyed(records[::-1])  # so that a tie goes against the titles
    positions = (record.number_positions for record in from_the_end)
    patterns = Counter(pattern for pattern in positions if len(pattern) >= states)
    if not patterns:
        raise InputError(f"no row has {states} number{'s' * (states > 1)}, one for each state")
    return _commonest(patterns)


def _first_whole_row(records: list[Record], numeric: tuple[int, ...], request: Request) -> int:
    """Numbers above a header that names every state are settings, and not points."""
    whole_rows = (k for k, record in enumerate(records) if set(numeric) <= set(record.number_positions))
    first = next(whole_rows)
    preamble = enumerate(records[:SURVEYED_ROWS])
    headers = (k for k, record in preamble if not record.number_positions and names_all(record.cells, request))
    header = next(headers, None)
    if header is None or header < first:
        return first
    below_header = next((k for k in whole_rows if k > header), None)
    if below_header is None:
        return first
    request.warnings.append(f"the numbers above the header in line {records[header].line} were left out")
    return below_header


def _has_row_names(rows: list[Record], separator: str) -> bool:
    """Whether the first column could be the one that R and pandas leave without a name."""
    first = [row.cells[0] for row in rows]
    has_repeats = len(set(first)) < len(first)
    if has_repeats or any(is_number(cell) and not cell.isdecimal() for cell in first):
        return False
    if separator != "," or not is_number(first[0]):
        return True
    # Between commas, whole numbers may be the halves of numbers with decimal commas.
    has_points = any("." in cell for row in surveyed(rows) for cell in row.cells)
    return has_points or Column(None, first).counts_rows


def _is_damaged_point(record: Record, layout: _Layout) -> bool:
    """Whether a row above the first whole one is a point rather than a title, so that it is not dropped unseen."""
    cells = [record.cells[k] for k in layout.numeric if k < len(record.cells)]
    is_all_dashes = not any(cell.strip("-") for cell in cells)  # a dash marks a column with no unit
    if record.length < layout.width or is_all_dashes:
        return False
    if all(is_number(cell) or is_failed_number(cell) for cell in cells):
        return True
    first = record.cells[0]
    is_title = first[:1].isalpha() and not re.search(r"\d[.,]\d", first)
    return len(record.cells) == layout.width and any(map(is_number, cells)) and not is_title


def _header(records: list[Record], layout: _Layout, request: Request) -> Header | None:
    above = [record for record in records[: layout.start] if not _is_damaged_point(record, layout)]
    widths = [layout.width, layout.widest]
    if layout.has_row_names:
        widths.append(layout.width - 1)
    in_words = find_header(above, layout.separator, widths, request)
    if in_words is not None and count_known(in_words.names, request):
        return in_words
    return _numbered_header(records, layout.start, request, refuse_doubt=in_words is None) or in_words


def _numbered_header(records: list[Record], start: int, request: Request, refuse_doubt: bool) -> Header | None:
    """A first line of column numbers, or of the table's size, which would pass for a point."""
    numbered = (record for record in records[:start] if _numbers_the_columns(record, len(request.states)))
    first = next(numbered, records[start])
    rest = [record for record in records[start:] if record.cells and record is not first]
    size = [str(len(rest)), str(len(first.cells))]
    gives_the_size = first.cells == size[: len(first.cells)]
    if not rest or not (gives_the_size or is_column_numbers(first)):
        return None
    last = first.number_positions[-1]
    is_among_whole_numbers = all(row.cells[last].lstrip("+-").isdecimal() for row in rest if len(row.cells) > last)
    if is_among_whole_numbers and refuse_doubt:
        raise InputError(
            f"line {first.line}: may be a header of numbers or a point; head the columns {', '.join(request.states)}"
        )
    if is_among_whole_numbers:
        return None
    request.warnings.append(f"line {first.line} was taken for a header of numbers, and not for a point")
    names = [str(k) for k in range(len(first.cells))] if gives_the_size else first.cells
    return Header(first, names)


def _numbers_the_columns(record: Record, states: int) -> bool:
    return len(record.number_positions) >= states and is_column_numbers(record) and not record.cells[0][:1].isalpha()


def _body(records: list[Record], layout: _Layout, header: Header | None) -> list[Record]:
    """The rows of points, sound or not."""
    early = [record for record in records[: layout.start] if _is_early_point(record, layout, header)]
    body = [row for row in early + records[layout.start :] if row.cells]
    if header is not None:  # files that were joined repeat it
        body = [row for row in body if row.cells != header.record.cells]
    while body and _is_footnote(body[-1], layout.width):
        body.pop()
    return body


def _is_early_point(record: Record, layout: _Layout, header: Header | None) -> bool:
    if header is None:
        return _is_damaged_point(record, layout)
    if record.line < header.record.line:
        return False
    has_empty_values = record.length >= layout.width and len(record.cells) <= layout.numeric[0]
    return has_empty_values or bool(record.number_positions) or _is_damaged_point(record, layout)


def _is_footnote(record: Record, width: int) -> bool:
    first = record.cells[0]
    if is_number(first) or is_failed_number(first) or is_summary_label(first):
        return False
    if len(record.cells) == 1:
        is_sentence = len(first.split()) > 2
        return record.length < width or is_sentence
    is_mostly_words = len(record.number_positions) < len(record.cells) / 2
    return record.length > width and is_mostly_words


def _column_names(header: Header, body: list[Record], layout: _Layout) -> list[str]:
    """The header's, with empty ones for row names and for notes beside the table."""
    names = header.names
    if layout.has_row_names and len(names) == layout.width - 1:
        names = ["", *names]
    longer = [row for row in body if len(row.cells) > len(names)]
    if len(names) >= layout.width and all(_has_note_beside(row, len(names)) for row in longer):
        names = names + [""] * (layout.widest - len(names))
    return names


def _has_note_beside(row: Record, size: int) -> bool:
    """Whether what stands beyond the named columns is a note, rather than the rest of a split number."""
    return not is_number(row.cells[size]) and is_number(row.cells[size - 1])


def _refuse_ragged_rows(body: list[Record], names: list[str] | None, layout: _Layout, states: int) -> None:
    size = layout.width if names is None else len(names)
    least = layout.width if names is None else _least_length(body, layout, states)
    for row in body:
        is_long = len(row.cells) > size
        is_short = row.length < least and not any(map(is_summary_label, row.cells))
        if is_long and names is not None:
            raise InputError(
                f"line {row.line}: has more values than the header has names; with decimal commas, use ';'"
            )
        if is_long or is_short:
            cause = "a value is missing" if len(row.cells) < size else "check the separator"
            raise InputError(f"line {row.line}: expected {size} values, got {len(row.cells)}; {cause}")


def _least_length(body: list[Record], layout: _Layout, states: int) -> int:
    """A row may stop short only if no value can have slipped out from between the others."""
    full = [row for row in surveyed(body) if len(row.cells) == layout.width]
    ends_in_a_number = bool(full) and is_number(full[0].cells[-1])
    return layout.width if layout.separator == " " and ends_in_a_number else states


def _table(body: list[Record], names: Sequence[str | None]) -> Table:
    filled = itertools.zip_longest(*(row.cells for row in body), fillvalue="")
    empty = ("",) * len(body)
    columns = [Column(name, list(next(filled, empty))) for name in names]
    return Table(columns, [row.line for row in body], "line")
