"""From what the user gave to checked points and weights, with an account of what was read."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError
from fem_memhorn.model.expressions import NO_CONSTANTS, Constants
from fem_memhorn.model.mixtures import MIN_SAMPLES
from fem_memhorn.model.samples import names
from fem_memhorn.model.samples.cells import to_numbers
from fem_memhorn.model.samples.files import read_file
from fem_memhorn.model.samples.roles import assign_roles
from fem_memhorn.model.samples.selection import selected_rows
from fem_memhorn.model.samples.summaries import labelled_summaries, unlabelled_summaries
from fem_memhorn.model.samples.table import Column, Request, Table
from fem_memhorn.model.samples.variables import read_object
from fem_memhorn.model.wording import brief
from fem_memhorn.runtime.arrays import Floats


@dataclass(frozen=True)
class Samples:
    """Points drawn from a density: an (N, n) array, a table with named columns, or the name of a file.

    `weights` is one number for each point, or the name of their column; False uses none. By default
    a column is used if its name says that it holds weights. `columns` names the column of each state,
    or the matrix of points in a file that holds several. `where` keeps the rows that have given values,
    such as {"frame": 12}.
    """

    points: ArrayLike | Mapping[str, ArrayLike] | str | os.PathLike[str]
    weights: ArrayLike | str | Literal[False] | None = None
    columns: Sequence[str] | str | None = None
    where: Mapping[str, float | str] | None = None


@dataclass(frozen=True)
class SampleSet:
    """`weights` is None if they are all equal. `account` says in one line what was read."""

    points: Floats
    weights: Floats | None
    account: str
    warnings: list[str]


def read_samples(samples: Samples, states: Sequence[str], constants: Constants = NO_CONSTANTS) -> SampleSet:
    """The points, with their columns in the order of `states`."""
    request = _request(samples, list(states))
    table = _whole_table(samples, request)
    table = _without_summaries(table, request)
    table = selected_rows(table, request, constants)
    columns, weighted_by = assign_roles(table, request)
    points, weights = _numbers(table, columns, weighted_by, request)
    # An array is what the user means; only a table can have had a total put under it.
    if table.unit == "line" or hasattr(samples.points, "columns"):
        totals = _unlabelled_totals(table, points, request)
        points = np.delete(points, totals, axis=0)
        weights = None if weights is None else np.delete(weights, totals)
    if weights is not None and np.ptp(weights) == 0:
        weights = None
    account = _account(table, len(points), columns, weighted_by, request)
    return SampleSet(points, weights, account, request.warnings)


def check_spread(samples: SampleSet) -> None:
    """Refuse points that cannot have come from a density."""
    points = samples.points
    weights = samples.weights
    is_finite = np.isfinite(points).all(1)
    if not is_finite.all():
        raise InputError(f"point {is_finite.argmin() + 1} is NaN or infinite")
    if weights is not None:
        points = points[weights > 0]
        weights = weights[weights > 0] / weights.max()
    if len(points) < MIN_SAMPLES:
        kind = "points" if weights is None else "points of positive weight"
        raise InputError(f"at least {MIN_SAMPLES} {kind} are needed, got {len(points)}")
    if _is_flat(points, weights):
        where = "at one place" if points.shape[1] == 1 else "on a line or plane"
        raise InputError(f"the points lie {where}, so they have no density")


def _is_flat(points: Floats, weights: Floats | None) -> bool:
    """Whether, to round-off, they have no width in some direction. The states' units do not matter."""
    ranges = np.ptp(points, axis=0)
    if not ranges.all():
        return True
    scaled = (points - points[0]) / ranges
    covariance = np.atleast_2d(np.cov(scaled.T, aweights=weights, ddof=0))
    deviations = np.sqrt(covariance.diagonal())
    if not deviations.min() > 1e-12:
        return True
    correlation = covariance / np.outer(deviations, deviations)
    return bool(np.linalg.eigvalsh(correlation)[0] < 1e-10)


def _request(samples: Samples, states: list[str]) -> Request:
    columns = _checked_columns(samples.columns, states)
    if samples.weights is True:
        raise InputError("weights: expected the name of a column, a list of numbers, or false")
    weights = samples.weights if isinstance(samples.weights, str | bool) else None
    return Request(states, columns, weights, _checked_where(samples.where))


def _checked_columns(columns: Any, states: list[str]) -> list[str] | None:
    if columns is None:
        return None
    if isinstance(columns, str):
        return [columns]
    is_names = isinstance(columns, list | tuple) and all(isinstance(name, str) for name in columns)
    if not is_names or len(columns) not in (1, len(states)) or len(set(columns)) < len(columns):
        raise InputError(f"columns: expected a different name for each of {', '.join(states)}, got {brief(columns)}")
    return list(columns)


def _checked_where(where: Any) -> dict[str, float | str] | None:
    if where is None:
        return None
    if not isinstance(where, Mapping) or not all(isinstance(name, str) for name in where):
        raise InputError(f"where: expected a column's name with its value, as in {{ frame = 12 }}, got {brief(where)}")
    return dict(where)


def _whole_table(samples: Samples, request: Request) -> Table:
    if isinstance(samples.points, str | os.PathLike):
        table = read_file(Path(samples.points), request)
    else:
        table = read_object(samples.points, request)
    if not isinstance(samples.weights, str | bool | None):
        _add_weights(table, samples.weights, request)
    return table


def _add_weights(table: Table, given: Any, request: Request) -> None:
    try:
        weights = np.asarray(given).astype(float, casting="same_kind").squeeze()
    except (TypeError, ValueError):
        raise InputError(f"weights: expected numbers or the name of a column, got {brief(given)}") from None
    if weights.shape != (len(table.places),):
        raise InputError(f"weights: expected one for each of the {len(table.places)} points, got shape {weights.shape}")
    request.weights = "the weights given"
    table.columns.append(Column(request.weights, weights))


def _without_summaries(table: Table, request: Request) -> Table:
    summaries = labelled_summaries(table)
    if summaries.all():
        raise InputError("holds no points")
    if not summaries.any():
        return table
    rows = np.flatnonzero(summaries)
    more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
    request.left_out.append(f"totals or statistics in {table.place(rows[0])}{more}")
    return table.only(~summaries)


def _numbers(
    table: Table, columns: list[int], weighted_by: int | None, request: Request
) -> tuple[Floats, Floats | None]:
    """The points and the weights."""
    cells = [table.columns[k].cells for k in columns]
    if weighted_by is None:
        return np.column_stack(to_numbers(cells, request.states, table.place)), None
    cells.append(table.columns[weighted_by].cells)
    *coordinates, weights = to_numbers(cells, [*request.states, "the weight"], table.place)
    return np.column_stack(coordinates), _checked_weights(weights, table, weighted_by)


def _unlabelled_totals(table: Table, points: Floats, request: Request) -> list[int]:
    """The rows to leave out, of which the user is told."""
    rows = list(unlabelled_summaries(points))
    if rows:
        where = table.place(rows[0])
        if len(rows) > 1:
            where += f" to {table.place(rows[-1])}"
        request.warnings.append(f"{where} was left out, since it holds the total of the other rows")
        request.left_out.append(f"totals in {where}")
    return rows


def _checked_weights(weights: Floats, table: Table, column: int) -> Floats:
    if names.is_log_weights(table.columns[column].name or ""):
        return np.exp(weights - weights.max())
    if weights.min() < 0:
        raise InputError(f"{table.place(int(weights.argmin()))}: the weight {weights.min():g} is negative")
    if not weights.any():
        raise InputError("the weights are all zero")
    return weights


def _account(table: Table, count: int, columns: list[int], weighted_by: int | None, request: Request) -> str:
    sources = [f"{state} from column {table.title(k)}" for state, k in zip(request.states, columns, strict=True)]
    if weighted_by is not None:
        sources.append(f"weights from column {table.title(weighted_by)}")
    account = f"{count:,} points, {', '.join(sources)}"
    listed = request.left_out[:6]
    unlisted = len(request.left_out) - len(listed)
    if listed:
        account += f"; left out {', '.join(listed)}"
    if unlisted:
        account += f", {unlisted} more"
    return account
