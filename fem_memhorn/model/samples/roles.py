"""Which column holds each state, and which the weights."""

from fem_memhorn.errors import InputError
from fem_memhorn.model.samples import names
from fem_memhorn.model.samples.selection import warn_of_mixed_times
from fem_memhorn.model.samples.table import Column, Request, Table


def assign_roles(table: Table, request: Request) -> tuple[list[int], int | None]:
    """The states' columns in order, and that of the weights. The others are noted in `request`."""
    named = [names.column_named(wanted, table.headings) for wanted in request.names]
    for name in request.columns or []:
        table.required_column("columns", name)
    if len(named) != len(request.states):
        raise InputError(f"columns: expected a name for each of {', '.join(request.states)}")
    selectors = [table.required_column("where", name) for name in request.where or {}]
    free = [k for k in range(len(table.columns)) if k not in selectors]
    weights = _weights_column(table, [k for k in free if k not in named], request)
    free = [k for k in free if k != weights]
    states = [k for k in named if k is not None]
    if len(set(states)) < len(named):
        states = _by_position(table, named, free, request)
    spare = [k for k in free if k not in states]
    warn_of_mixed_times(table, spare, request)
    for k in spare:
        _note_ignored(table, k, request)
    return states, weights


def _weights_column(table: Table, spare: list[int], request: Request) -> int | None:
    if isinstance(request.weights, str):
        return table.required_column("weights", request.weights)
    if request.weights is False:
        return None
    headings = table.headings
    sure = [k for k in spare if names.is_weights(headings[k])]
    likely = [k for k in spare if names.is_likely_weights(headings[k]) and _may_be_weights(table.columns[k])]
    candidates = sure or likely
    if not candidates:
        return None
    titles = " and ".join(map(table.title, candidates))
    if len(candidates) > 1:
        raise InputError(f"the columns {titles} may each be the weights; say which with `weights`")
    if not sure:
        request.warnings.append(f"the column {titles} was taken for weights; if it is not, set `weights` to false")
    return candidates[0]


def _may_be_weights(column: Column) -> bool:
    has_negatives = any(str(cell).startswith("-") for cell in column.cells)
    return column.is_numeric and not column.counts_rows and not has_negatives


def _is_index(column: Column) -> bool:
    if column.counts_rows:
        return True
    if column.name is None or not names.is_index(column.name):
        return False
    return all(str(cell).removesuffix(".0").isdecimal() for cell in column.cells)


def _by_position(table: Table, named: list[int | None], free: list[int], request: Request) -> list[int]:
    """The numeric columns in order, if their names say nothing against it."""
    states = request.states
    found = _value_columns(table, named, free, states)
    headings = [table.headings[k] for k in found]
    if not any(headings) or names.are_placeholders(headings):
        return found
    positions = [found.index(k) if k in found else None for k in named]
    order = _order_by_mention(headings, positions, states)
    if order is not None:
        return [found[k] for k in order]
    _refuse_other_order(headings, states)
    titles = ", ".join(map(table.title, found))
    request.warnings.append(f"the columns {titles} were taken in order for the states {', '.join(states)}")
    return found


def _value_columns(table: Table, named: list[int | None], free: list[int], states: list[str]) -> list[int]:
    """The numeric columns that hold neither row numbers nor times. There must be one for each state."""
    numeric = [k for k in free if table.columns[k].is_numeric]
    indices = [k for k in numeric if k not in named and _is_index(table.columns[k])]
    found = [k for k in numeric if k not in indices]
    if len(found) > len(states):
        headings = table.headings
        found = [k for k in found if k in named or not names.is_time(headings[k])]
    if len(found) != len(states):
        besides = f", besides the index in column {table.title(indices[0])}" if indices else ""
        raise InputError(
            f"{table.place(0)}: has {len(found)} values for {len(states)} states{besides}; head the columns "
            f"{', '.join(states)} (and weight, for weights), and with decimal commas separate them by ';'"
        )
    return found


def _order_by_mention(headings: list[str], named: list[int | None], states: list[str]) -> list[int] | None:
    """Each state's own column, or else the one that mentions it. None if that leaves any doubt."""
    order = []
    for state, column in zip(states, named, strict=True):
        if column is not None:
            order.append(column)
            continue
        mentioning = [k for k, heading in enumerate(headings) if k not in named and names.mentions(heading, state)]
        if len(mentioning) != 1:
            return None
        order.append(mentioning[0])
    return order if len(set(order)) == len(states) else None


def _refuse_other_order(headings: list[str], states: list[str]) -> None:
    for position, state in enumerate(states):
        alike = names.columns_named(state, headings)
        if not alike:
            alike = [
                k for k, name in enumerate(headings) if names.mentions(name, state) or names.resembles(name, state)
            ]
        if alike and position not in alike:
            raise InputError(
                f"the header {headings} does not match the states {states}; rename the columns, or give "
                "their names in the states' order as `columns`"
            )


def _note_ignored(table: Table, index: int, request: Request) -> None:
    column = table.columns[index]
    title = table.title(index)
    if column.is_numeric or any(column.cells):
        request.left_out.append(f"column {title}")
    if not column.is_numeric or request.weights is False:
        return
    if not (_is_index(column) or names.is_time(column.name or "")):
        request.warnings.append(f"the numeric column {title} was ignored; if it holds weights, name it as `weights`")
