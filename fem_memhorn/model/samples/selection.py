"""Picking the rows of one time, or of one run, from a table that holds several."""

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model import checks
from fem_memhorn.model.expressions import Constants
from fem_memhorn.model.samples import names
from fem_memhorn.model.samples.cells import as_text, is_missing, to_numbers
from fem_memhorn.model.samples.table import Request, Table
from fem_memhorn.model.wording import brief
from fem_memhorn.runtime.arrays import SINGLE_ROUND_OFF, Flags, Floats

SHARE_OF_SPACING = 0.01  # the most that counts as rounding, since a clock's readings are large and close


def selected_rows(table: Table, request: Request, constants: Constants) -> Table:
    """The rows that have every value that `where` asks for."""
    for name, wanted in (request.where or {}).items():
        index = table.required_column("where", name)
        if table.columns[index].is_numeric:
            matches = _rows_with_number(table, index, checks.number(f"where.{name}", wanted, constants))
        else:
            matches = _rows_with_text(table, index, str(wanted))
        if not matches.all():
            others = np.count_nonzero(~matches)
            request.left_out.append(f"{others:,} of the rows, where {table.title(index)} is not {wanted}")
        table = table.only(matches)
    return table


def _rows_with_number(table: Table, index: int, wanted: float) -> Flags:
    title = table.title(index)
    (values,) = to_numbers([table.columns[index].cells], [title], table.place)
    distances = abs(values - wanted)
    matches: Flags = distances <= _tolerance(values)
    if not matches.any():
        raise InputError(
            f"where: no row has {wanted:.15g} in column {title}, which runs from {values.min():.15g} to "
            f"{values.max():.15g}; the nearest is {values[distances.argmin()]:.15g}"
        )
    return matches


def _tolerance(values: Floats) -> float:
    rounding = SINGLE_ROUND_OFF * float(abs(values).max())
    spacings = np.diff(np.unique(values))
    if not len(spacings):
        return rounding
    return min(rounding, SHARE_OF_SPACING * float(spacings.mean()))


def _rows_with_text(table: Table, index: int, wanted: str) -> Flags:
    cells = table.columns[index].cells
    matches = np.array([cell == wanted for cell in cells])
    if not matches.any():
        held = list(dict.fromkeys(cells))
        raise InputError(f"where: no row has '{wanted}' in column {table.title(index)}, which holds {brief(held)}")
    return matches


def warn_of_mixed_times(table: Table, spare: list[int], request: Request) -> None:
    """Pooling them may be meant, as for a stationary density, so it is not refused."""
    is_pooling_meant = request.where == {}
    is_time_picked = any(names.is_time(name) for name in request.where or {})
    if is_pooling_meant or is_time_picked:
        return
    for index in spare:
        column = table.columns[index]
        if not names.is_time(column.name or ""):
            continue
        cells = as_text(column.cells)
        times = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
        if len(times) > 1:
            request.warnings.append(
                f"the table mixes times: column {table.title(index)} has {len(times):,} of them, such as {times[0]} "
                f"and {times[-1]}, and all were pooled into one density; give that column and one time as `where`, "
                "or set `where` to {} if pooling is meant"
            )
            return
