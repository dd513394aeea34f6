"""Splitting delimited text into records, with the separator found from the text."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from fem_memhorn.errors import InputError
from fem_memhorn.model.samples.cells import is_number
from fem_memhorn.model.samples.table import surveyed

SEPARATORS = ";\t|, "

_HASH = r"#(?![A-Z/0]+[!?]|N/A|NV\b|##+(?:[,;\t|]|$))"  # but not a spreadsheet's #DIV/0! or ####
_COMMENT = re.compile(rf"\s*(?:{_HASH}|%|//)")
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+[#%] .*")
_UNSPLIT = re.compile(r"[-+\d.eE]*[;\t|, ][-+\d.eE;\t|, ]*")


class Record(NamedTuple):
    """`cells` has no empty ones at its end; `length` counts those too. A comment has its text and no cells."""

    line: int
    cells: list[str]
    length: int
    comment: str = ""


def split_records(text: str, states: int) -> tuple[list[Record], str]:
    """The records that are not empty, and the separator."""
    lines = text.split("\n")
    separator = _separator(lines, states)
    return list(_records(lines, separator, states)), separator


def split_line(line: str, separator: str) -> list[str]:
    cells = next(_reader(iter([_prepared(line, separator)]), separator), [])
    return [cell.strip() for cell in cells]


def _reader(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _prepared(line: str, separator: str) -> str:
    if ("#" in line or "%" in line) and '"' not in line:
        line = _TRAILING_COMMENT.sub("", line)
    return line.replace("\t", " ").strip() if separator == " " else line


def _separator(lines: list[str], states: int) -> str:
    """The one that gives each state a number, and leaves the fewest numbers stuck together."""
    written = [line for line in lines[:50] + surveyed(lines[50:]) if line.strip() and not _COMMENT.match(line)]
    probe = [line for line in written if re.search(r"\d", line)]
    prose = [line for line in written if not is_number(line.strip())]
    if states == 1 and 0 < 2 * len(prose) < len(written) and not any("," in line for line in prose):
        return ";"  # one column, perhaps with decimal commas

    def merit(separator: str) -> tuple[int, int]:
        whole = stuck = 0
        for line in probe:
            cells = split_line(line, separator)
            numbers = [cell for cell in cells if is_number(cell) and not (separator == "," and " " in cell)]
            whole += len(numbers) >= states
            stuck += any(_UNSPLIT.fullmatch(cell) and cell not in numbers for cell in cells)
        # In whole shares of the lines, so that a title cannot tip the balance.
        return 2 * whole >= len(probe), -(2 * stuck >= len(probe))

    common = [mark for mark in SEPARATORS[:-1] if 2 * sum(mark in line for line in probe) >= len(probe)]
    return max([*common, " "], key=merit)


def _records(lines: list[str], separator: str, states: int) -> Iterator[Record]:
    position = 0

    def feed() -> Iterator[str]:
        nonlocal position
        while position < len(lines):
            position += 1
            yield _prepared(lines[position - 1], separator) + "\n"

    reader = _reader(feed(), separator)
    while position < len(lines):
        start = position + 1
        # Comments are kept from the parser, where a quote in one would swallow the lines below.
        if _COMMENT.match(lines[position]):
            yield Record(start, [], 0, lines[position].strip().lstrip("#%/"))
            position += 1
            continue
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error as error:
            raise InputError(f"line {start}: cannot be split into cells; is a quote left open? ({error})") from None
        if position > start and _swallows_rows(cells, separator, states):
            raise InputError(f"line {start}: a quote opens here and takes in the rows below it")
        length = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Record(start, cells, length)


def _swallows_rows(cells: list[str], separator: str, states: int) -> bool:
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    return any(sum(map(is_number, split_line(line, separator))) >= states for line in inner)
