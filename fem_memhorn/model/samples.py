"""Reading points from `.npy` files and from tables as spreadsheets save them."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.model.checks import brief
from fem_memhorn.model.text import read_bytes, read_text

type Row = tuple[int, list[str]]  # line number, cells

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|NV|#+$)")  # but not a spreadsheet's #DIV/0! or ####
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_samples(path: Path, states: list[str]) -> Floats:
    """The points in a file, with columns in the order of `states`."""
    if path.suffix.lower() == ".npy":
        data = io.BytesIO(read_bytes(path))
        try:
            return np.lib.format.read_array(data, allow_pickle=False).astype(float, casting="same_kind")
        except Exception as error:
            raise InputError(f"{path}: is not a .npy array of real numbers ({error})") from None
    text = read_text(path)
    try:
        return _parse(text, states)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str, states: list[str]) -> Floats:
    rows = _split(text)
    start = next((i for i, (_, cells) in enumerate(rows) if _numbers(cells) >= len(states)), None)
    if start is None:
        raise InputError(f"no row has {len(states)} numbers, one for each state")
    columns, header = _columns(rows[:start], rows[start], states)
    width = len(rows[start][1])
    body = [row for i, row in enumerate(rows) if i >= start or (i > header and _is_damaged(row[1], header, width))]
    body = [row for row in body if not _COMMENT.match(row[1][0]) and (header < 0 or row[1] != rows[header][1])]
    for line, cells in body:
        if len(cells) <= max(columns) or (len(cells) > width and header < 0):
            raise InputError(f"line {line}: expected {width} values, got {len(cells)}")
        if header >= 0 and len(cells) > max(len(rows[header][1]), 1):
            raise InputError(f"line {line}: has more values than the header has names; with decimal commas, use ';'")
        for column in columns:
            if not _is_number(cells[column]):
                raise InputError(f"line {line}: {brief(cells[column])} is not a number")
    return _convert([(line, [cells[column] for column in columns]) for line, cells in body])


def _is_damaged(cells: list[str], header: int, width: int) -> bool:
    """Whether a row above the first whole one is data rather than a title, so that it is not dropped unseen."""
    missing = any(cell.lower().lstrip("+-") in ("nan", "inf") for cell in cells)
    return missing or (_numbers(cells) > 0 and (header >= 0 or (len(cells) == width and not cells[0].isalpha())))


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _numbers(cells: list[str]) -> int:
    return sum(map(_is_number, cells))


def _split(text: str) -> list[Row]:
    """The rows that are not empty, split at the separator that most lines of numbers contain."""
    lines = text.split("\n")
    probe = [line.strip() for line in lines if re.search(r"\d", line)][-200:]

    def common(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in probe) >= max(len(probe), 1)

    separator = next((mark for mark in ";\t|" if common(re.escape(mark))), None)
    if separator is None and common(",") and not common(r"^[^a-zA-Z]*\d +[+-]?\d[^a-zA-Z]*$"):
        separator = ","
    if separator is None:
        table = [[cell.strip('"') for cell in line.split()] for line in lines]
    else:
        table = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines]
    rows = []
    for line, cells in enumerate(table, 1):
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((line, cells))
    return rows


def _names(cells: list[str]) -> list[str]:
    """Column names without a comment mark, or a unit such as ` [m]`."""
    cells = cells[1:] if cells[0] == "#" else cells
    return [re.sub(r"\s*[(\[].*", "", cell.lstrip("# ")) for cell in cells]


def _columns(above: list[Row], first: Row, states: list[str]) -> tuple[list[int], int]:
    """The column of each state, and the index of the header row (-1 if there is none)."""
    for index, (line, cells) in reversed(list(enumerate(above))):
        names, wanted = _names(cells), states
        if not set(wanted) <= set(names):
            names, wanted = [name.casefold() for name in names], [state.casefold() for state in states]
        if set(wanted) <= set(names):
            if any(names.count(name) > 1 for name in wanted):
                raise InputError(f"line {line}: a state's name heads more than one column")
            return [names.index(name) for name in wanted], index
    line, cells = first
    filled = [column for column, cell in enumerate(cells) if cell]
    if len(filled) != len(states):
        raise InputError(
            f"line {line}: has {len(filled)} values for {len(states)} states; head the columns "
            f"{', '.join(states)}, and with decimal commas separate them by ';'"
        )
    if above:
        line, cells = above[-1]
        names = [name.casefold() for name in _names(cells) if name]
        known = [state.casefold() for state in states]
        if len(names) == len(states) and any(a in known and a != b for a, b in zip(names, known, strict=True)):
            raise InputError(f"line {line}: the header {brief(cells)} does not match the states {states}")
    return filled, -1


def _convert(rows: list[Row]) -> Floats:
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    if commas:
        line, cell = commas[0]
        if any("." in other for _, cells in rows for other in cells):
            raise InputError(f"line {line}: '{cell}' has a comma where other numbers have a point; use one of them")
        if all(_GROUPED.fullmatch(other) for _, other in commas):
            raise InputError(f"line {line}: the comma in '{cell}' may mark thousands or decimals; use a point")
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
