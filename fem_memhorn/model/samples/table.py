"""Columns of cells, whatever they were read from, and the record of how they were read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model.samples.cells import Cells, is_missing, is_number
from fem_memhorn.model.samples.names import column_named
from fem_memhorn.model.wording import suggest
from fem_memhorn.runtime.arrays import Flags

SURVEYED_ROWS = 400  # enough to judge a table's layout by


@dataclass
class Request:
    """What is wanted of a source. `columns`, `weights` and `where` are as the user gave them, if at all."""

    states: list[str]
    columns: list[str] | None = None
    weights: str | bool | None = None
    where: dict[str, float | str] | None = None
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The names to look for."""
        return self.columns or self.states


@dataclass
class Column:
    """`name` is None if the table has no header."""

    name: str | None
    cells: Cells

    @property
    def is_numeric(self) -> bool:
        if isinstance(self.cells, np.ndarray):
            return True
        filled = [cell for cell in surveyed(self.cells) if not is_missing(cell)]
        return bool(filled) and is_most([is_number(cell) for cell in filled])

    @property
    def counts_rows(self) -> bool:
        """Whether it runs 0, 1, 2, ... or 1, 2, 3, ..."""
        try:
            start = np.array(self.cells[:3], float).tolist()
            if start not in ([0, 1, 2], [1, 2, 3]):
                return False
            steps = np.diff(np.array(self.cells, float))
        except ValueError:
            return False
        return bool((steps == 1).all())

    def only(self, rows: list[int]) -> "Column":
        if isinstance(self.cells, np.ndarray):
            return Column(self.name, self.cells[rows])
        return Column(self.name, [self.cells[k] for k in rows])


@dataclass
class Table:
    """`places` has each row's number, and `unit` says whether those are lines of a file or rows."""

    columns: list[Column]
    places: Sequence[int]
    unit: str = "row"

    @property
    def headings(self) -> list[str]:
        return [column.name or "" for column in self.columns]

    def required_column(self, key: str, name: str) -> int:
        """The column that the user's `key` names."""
        found = column_named(name, self.headings)
        if found is None:
            hint = suggest(name, filter(None, self.headings)) if any(self.headings) else "there is no header"
            raise InputError(f"{key}: there is no column '{name}'; {hint}")
        return found

    def place(self, row: int) -> str:
        return f"{self.unit} {self.places[row]}"

    def title(self, index: int) -> str:
        """A column, as a message names it."""
        name = self.columns[index].name
        return repr(" ".join(name.split())) if name else str(index + 1)

    def only(self, kept: Flags) -> "Table":
        """The table with just those rows."""
        rows = np.flatnonzero(kept).tolist()
        columns = [column.only(rows) for column in self.columns]
        return Table(columns, [self.places[k] for k in rows], self.unit)


def is_most(verdicts: list[bool]) -> bool:
    """Whether at least half of them hold."""
    return 2 * sum(verdicts) >= len(verdicts)


def surveyed[T](items: list[T]) -> list[T]:
    """Enough of the items to judge them by, from all along the list."""
    return items[:: 1 + len(items) // SURVEYED_ROWS]
