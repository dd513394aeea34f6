"""Tables from what Python holds: arrays, record arrays, data frames, and named variables."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model.mixtures import MIN_SAMPLES
from fem_memhorn.model.samples import names
from fem_memhorn.model.samples.table import Column, Request, Table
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
    is_rows = isinstance(source, list | tuple) and len(source) > 0
    if is_rows and all(isinstance(row, Mapping) for row in source):
        return _table([(name, [row.get(name) for row in source]) for name in source[0]])
    if is_rows and hasattr(source[0], "_fields"):  # named tuples
        columns = zip(*source, strict=True)
        return _table(list(zip(source[0]._fields, columns, strict=True)))
    return _from_array(_array(source), request)


def _from_array(array: Any, request: Request) -> Table:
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
    if values.dtype.kind == "S":  # bytes
        values = values.astype(str)
    return Column(name, [str(cell).strip() for cell in values])


def _as_points(array: Any, states: int) -> Any:
    """With one row for each point, if it has the shape of points either way round."""
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim == 1 and states == 1:
        return array[:, None]
    if array.ndim != 2:
        return None
    rows, columns = array.shape
    if columns == states:
        return array
    if rows == states and columns >= MIN_SAMPLES:
        return array.T
    return None


def _flattened(variables: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """Each array by name, with those inside structures and records brought out."""
    for name, value in variables.items():
        if isinstance(value, Mapping) and all(str(key).isdecimal() for key in value):  # a column by row number
            yield str(name), _array(list(value.values()))
        elif isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", array) for inner, array in _flattened(value))
        else:
            yield from _fields(str(name), _array(value))


def _fields(name: str, array: Any) -> list[tuple[str, Any]]:
    if not array.dtype.names:
        return [(name, array)]
    return [(f"{name}.{field}", array[field]) for field in array.dtype.names]


def _from_variables(variables: dict[str, Any], request: Request) -> Table:
    """Vectors named after the states, or else the one matrix of points, with the vectors of its length."""
    variables = _with_short_names(variables)
    vectors = {name: array.squeeze() for name, array in variables.items() if array.squeeze().ndim == 1}
    length = _length_if_all_named(vectors, request)
    matrix = _matrix_name(variables, request) if length is None else None
    columns: list[tuple[str, Any]] = []
    if matrix is not None:
        points = _as_points(variables.pop(matrix), len(request.states))
        request.columns = [f"{matrix}:{k + 1}" for k in range(len(request.states))]
        columns = list(zip(request.columns, points.T, strict=True))
        length = len(points)
    elif length is None:
        length = _common_length(vectors, variables, request)
    for name, array in variables.items():
        if name in vectors and len(vectors[name]) == length:
            columns.append((name, vectors[name]))
        elif name in vectors and (name in request.names or names.is_weights(name)):
            raise InputError(f"'{name}' has {len(vectors[name])} values for {length} points")
        else:
            request.left_out.append(f"'{name}' of shape {array.shape}")
    return _table(columns)


def _length_if_all_named(vectors: dict[str, Any], request: Request) -> int | None:
    """That of the first state's vector, if each state has one."""
    found = [names.column_named(wanted, list(vectors)) for wanted in request.names]
    lengths = [len(vector) for vector in vectors.values()]
    of_states = [lengths[k] for k in found if k is not None]
    return of_states[0] if len(of_states) == len(request.states) else None


def _common_length(vectors: dict[str, Any], variables: dict[str, Any], request: Request) -> int:
    lengths = {len(vector) for vector in vectors.values()}
    if len(lengths) != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in variables.items()) or "nothing"
        raise InputError(
            f"expected one matrix with {len(request.states)} columns, or vectors named "
            f"{', '.join(request.names)}, but it holds {shapes}"
        )
    return lengths.pop()


def _with_short_names(variables: dict[str, Any]) -> dict[str, Any]:
    """`data.x` is just x, unless that is ambiguous."""
    short = {name.rpartition(".")[2] or name: array for name, array in variables.items()}
    is_nested = all(part.isidentifier() for name in variables for part in name.split("."))
    return short if is_nested and len(short) == len(variables) else dict(variables)


def _matrix_name(variables: dict[str, Any], request: Request) -> str | None:
    fitting = [name for name, array in variables.items() if _could_be_points(array, len(request.states))]
    if request.columns is None:
        return _only_matrix(fitting, variables, request)
    if len(request.columns) > 1:
        return None
    (name,) = request.columns
    if name not in fitting:
        raise InputError(f"columns: there is no matrix of points called '{name}'; {suggest(name, fitting)}")
    return name


def _could_be_points(array: Any, states: int) -> bool:
    is_numbers = array.dtype.kind in "fiu"
    return is_numbers and array.squeeze().ndim == min(states, 2) and _as_points(array, states) is not None


def _only_matrix(fitting: list[str], variables: dict[str, Any], request: Request) -> str | None:
    fitting = [name for name in fitting if name != request.weights and not names.is_weights(name)]
    # A covariance saved beside the points has the right number of columns too.
    long = [name for name in fitting if max(variables[name].shape) >= MIN_SAMPLES]
    candidates = long or fitting
    if len(candidates) > 1:
        raise InputError(f"{' and '.join(candidates)} could each be the points; say which with `columns`")
    return candidates[0] if candidates else None
