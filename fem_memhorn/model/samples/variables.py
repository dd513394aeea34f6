"""Tables from what Python holds: arrays, record arrays, data frames, and named variables."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model.samples import names
from fem_memhorn.model.samples.table import MIN_SAMPLES, Column, Request, Table
from fem_memhorn.model.wording import suggest


def read_object(source: Any, request: Request) -> Table:
    if hasattr(source, "to_frame"):  # a series, which may have a name
        source = source.to_frame()
    if hasattr(source, "column_names"):  # Arrow
        return _table([(name, source[name]) for name in source.column_names])
    if hasattr(source, "columns"):
        return _table(_frame_columns(source, request))
    if isinstance(source, Mapping):
        return _from_variables(dict(_flattened(source)), request)
    if isinstance(source, list | tuple) and source and all(isinstance(row, Mapping) for row in source):
        return _table([(name, [row.get(name) for row in source]) for name in source[0]])
    if isinstance(source, list | tuple) and source and hasattr(source[0], "_fields"):
        return _table(list(zip(source[0]._fields, zip(*source, strict=True), strict=True)))
    array = _array(source)
    if array.dtype.names:
        return _from_variables({name: array[name] for name in array.dtype.names}, request)
    if request.columns is not None:
        raise InputError("columns: a plain array has no names to choose from")
    points = _as_points(array, len(request.states))
    if points is None:
        raise InputError(f"expected one row a point and {len(request.states)} columns, got shape {array.shape}")
    return _table(list(zip(request.states, points.T, strict=True)))


def _array(values: Any) -> Any:
    try:
        return values if np.ma.isMaskedArray(values) else np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"is not a table with rows of one length ({error})") from None


def _frame_columns(frame: Any, request: Request) -> list[tuple[Any, Any]]:
    if not hasattr(frame, "iloc"):
        return [(name, frame[name]) for name in frame.columns]
    columns = [(name, frame.iloc[:, k]) for k, name in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        # An index may be a state or a time that was set aside, or hold the label of a row of totals.
        picks_rows = names.is_time(str(name)) or name in (request.where or {})
        if name not in frame.columns and (picks_rows or labels.dtype.kind != "i"):
            columns.append((name or "index", labels))
    return columns


def _table(named: list[tuple[Any, Any]]) -> Table:
    columns = [_column(name, _array(values)) for name, values in named]
    if not columns or not len(columns[0].cells):
        raise InputError("holds no points")
    return Table(columns, range(1, len(columns[0].cells) + 1))


def _column(name: Any, values: Any) -> Column:
    name = "\n".join(map(str, name)) if isinstance(name, tuple) else str(name)  # levels, such as name and unit
    if values.dtype.kind in "fiu":
        return Column(name, np.ma.filled(values.astype(float), np.nan))
    return Column(name, [str(cell).strip() for cell in (values.astype(str) if values.dtype.kind == "S" else values)])


def _as_points(array: Any, states: int) -> Any:
    """With one row for each point, if it has the shape of points either way round."""
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim == 1 and states == 1:
        return array[:, None]
    if array.ndim == 2 and array.shape[1] == states:
        return array
    return array.T if array.ndim == 2 and len(array) == states and array.shape[1] >= MIN_SAMPLES else None


def _flattened(variables: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """Each array by name, with those inside structures and records brought out."""
    for name, value in variables.items():
        if isinstance(value, Mapping) and all(str(key).isdecimal() for key in value):  # a column by row number
            yield str(name), _array(list(value.values()))
        elif isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", array) for inner, array in _flattened(value))
        elif (array := _array(value)).dtype.names:
            yield from ((f"{name}.{inner}", array[inner]) for inner in array.dtype.names)
        else:
            yield str(name), array


def _from_variables(variables: dict[str, Any], request: Request) -> Table:
    """Vectors named after the states, or else the one matrix of points, with the vectors of its length."""
    variables = _with_short_names(variables)
    vectors = {name: array.squeeze() for name, array in variables.items() if array.squeeze().ndim == 1}
    found = [names.column_named(wanted, list(vectors)) for wanted in request.names]
    columns: list[tuple[str, Any]] = []
    if None not in found and len(found) == len(request.states):
        length = len(list(vectors.values())[found[0] or 0])
    elif (matrix := _matrix_name(variables, request)) is not None:
        points = _as_points(variables.pop(matrix), len(request.states))
        request.columns = [f"{matrix}:{k + 1}" for k in range(len(request.states))]
        columns, length = list(zip(request.columns, points.T, strict=True)), len(points)
    elif vectors and len({len(vector) for vector in vectors.values()}) == 1:
        length = len(next(iter(vectors.values())))
    else:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in variables.items()) or "nothing"
        raise InputError(
            f"expected one matrix with {len(request.states)} columns, or vectors named "
            f"{', '.join(request.names)}, but it holds {shapes}"
        )
    for name, array in variables.items():
        if name in vectors and len(vectors[name]) == length:
            columns.append((name, vectors[name]))
        elif name in vectors and (name in request.names or names.is_weights(name)):
            raise InputError(f"'{name}' has {len(vectors[name])} values for {length} points")
        else:
            request.left_out.append(f"'{name}' of shape {array.shape}")
    return _table(columns)


def _with_short_names(variables: dict[str, Any]) -> dict[str, Any]:
    """`data.x` is just x, unless that is ambiguous."""
    short = {name.rpartition(".")[2] or name: array for name, array in variables.items()}
    is_nested = all(part.isidentifier() for name in variables for part in name.split("."))
    return short if is_nested and len(short) == len(variables) else dict(variables)


def _matrix_name(variables: dict[str, Any], request: Request) -> str | None:
    states = len(request.states)
    fitting = [
        name
        for name, array in variables.items()
        if array.dtype.kind in "fiu"
        and array.squeeze().ndim == min(states, 2)
        and _as_points(array, states) is not None
    ]
    if request.columns is not None:
        if len(request.columns) == 1 and request.columns[0] not in fitting:
            name = request.columns[0]
            raise InputError(f"columns: there is no matrix of points called '{name}'; {suggest(name, fitting)}")
        return request.columns[0] if len(request.columns) == 1 else None
    fitting = [name for name in fitting if name != request.weights and not names.is_weights(name)]
    # A covariance saved beside the points has the right number of columns too.
    fitting = [name for name in fitting if max(variables[name].shape) >= MIN_SAMPLES] or fitting
    if len(fitting) > 1:
        raise InputError(f"{' and '.join(fitting)} could each be the points; say which with `columns`")
    return fitting[0] if fitting else None
