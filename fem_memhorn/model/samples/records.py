"""Splitting delimited text into records, with the separator found from the text."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from fem_memhorn.errors import InputError
from fem_memhorn.model.samples.cells import is_number
from fem_memhorn.model.samples.table import is_most, surveyed

MARKS = ";\t|,"  # the separators other than a space, in the order that settles a tie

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

    @property
    def text(self) -> str:
        return self.comment or " ".join(self.cells)

    @property
    def number_positions(self) -> tuple[int, ...]:
        return tuple(k for k, cell in enumerate(self.cells) if is_number(cell))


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
    may_have_comment = "#" in line or "%" in line
    if may_have_comment and '"' not in line:
        line = _TRAILING_COMMENT.sub("", line)
    return line.replace("\t", " ").strip() if separator == " " else line


def _separator(lines: list[str], states: int) -> str:
    """The one that gives each state a number, and leaves the fewest numbers stuck together."""
    looked_at = lines[:50] + surveyed(lines[50:])
    written = [line for line in looked_at if line.strip() and not _COMMENT.match(line)]
    if states == 1 and _is_one_column(written):
        return ";"  # which splits nothing, not even at a decimal comma
    with_digits = [line for line in written if re.search(r"\d", line)]
    common = [mark for mark in MARKS if is_most([mark in line for line in with_digits])]
    return max([*common, " "], key=lambda separator: _merit(separator, with_digits, states))


def _is_one_column(lines: list[str]) -> bool:
    """Whether it is mostly lone numbers, below a title or a name."""
    prose = [line for line in lines if not is_number(line.strip())]
    is_mostly_numbers = 2 * len(prose) < len(lines)
    return bool(prose) and is_mostly_numbers and not any("," in line for line in prose)


def _merit(separator: str, lines: list[str], states: int) -> tuple[bool, bool]:
    """Each test is of most lines, so that a title cannot tip the balance."""
    has_enough = []
    has_stuck = []
    for line in lines:
        cells = split_line(line, separator)
        numbers = [cell for cell in cells if is_number(cell)]
        if separator == ",":  # where a space is no mark of thousands
            numbers = [cell for cell in numbers if " " not in cell]
        has_enough.append(len(numbers) >= states)
        has_stuck.append(any(_UNSPLIT.fullmatch(cell) and cell not in numbers for cell in cells))
    return is_most(has_enough), not is_most(has_stuck)


def without_empty_end(cells: list[str]) -> list[str]:
    filled = len(cells)
    while filled and not cells[filled - 1]:
        filled -= 1
    return cells[:filled]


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
        if any(cells):
            yield Record(start, without_empty_end(cells), len(cells))


def _swallows_rows(cells: list[str], separator: str, states: int) -> bool:
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    return any(sum(map(is_number, split_line(line, separator))) >= states for line in inner)
