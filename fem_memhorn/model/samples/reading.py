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
from fem_memhorn.model.samples import names
from fem_memhorn.model.samples.cells import to_numbers
from fem_memhorn.model.samples.files import read_file
from fem_memhorn.model.samples.roles import assign_roles
from fem_memhorn.model.samples.selection import selected_rows
from fem_memhorn.model.samples.summaries import labelled_summaries, unlabelled_summaries
from fem_memhorn.model.samples.table import MIN_SAMPLES, Column, Request, Table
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
    request, source = _request(samples, list(states)), samples.points
    table = read_file(Path(source), request) if isinstance(source, str | os.PathLike) else read_object(source, request)
    if samples.weights is not None and not isinstance(samples.weights, str | bool):
        _add_weights(table, samples.weights, request)
    table = _without_summaries(table, request)
    table = selected_rows(table, request, constants)
    columns, weighted_by = assign_roles(table, request)
    used = columns if weighted_by is None else [*columns, weighted_by]
    labels = [*states, "the weight"][: len(used)]
    values = np.column_stack(to_numbers([table.columns[k].cells for k in used], labels, table.place))
    points, weights = values[:, : len(states)], None
    if weighted_by is not None:
        weights = _checked_weights(values[:, -1], table, weighted_by)
    # An array is what the user means; only a table can have had a total put under it.
    is_table = table.unit == "line" or hasattr(source, "columns")
    if is_table and (totals := unlabelled_summaries(points)):
        where = " to ".join(dict.fromkeys([table.place(totals[0]), table.place(totals[-1])]))
        request.warnings.append(f"{where} was left out, since it holds the total of the other rows")
        request.left_out.append(f"totals in {where}")
        points = np.delete(points, totals, axis=0)
        weights = None if weights is None else np.delete(weights, totals)
    if weights is not None and np.ptp(weights) == 0:
        weights = None
    account = _account(table, len(points), columns, weighted_by, request)
    return SampleSet(points, weights, account, request.warnings)


def check_spread(samples: SampleSet) -> None:
    """Refuse points that cannot have come from a density."""
    points, weights = samples.points, samples.weights
    if not np.isfinite(points).all():
        raise InputError(f"point {np.isfinite(points).all(1).argmin() + 1} is NaN or infinite")
    if weights is not None:
        points, weights = points[weights > 0], weights[weights > 0] / weights.max()
    if len(points) < MIN_SAMPLES:
        kind = "points" if weights is None else "points of positive weight"
        raise InputError(f"at least {MIN_SAMPLES} {kind} are needed, got {len(points)}")
    if np.ptp(points, axis=0).all():
        unit = (points - points[0]) / np.ptp(points, axis=0)
        covariance = np.atleast_2d(np.cov(unit.T, aweights=weights, ddof=0))
        deviations = np.sqrt(covariance.diagonal())
        if deviations.min() > 1e-12 and np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[0] >= 1e-10:
            return
    where = "at one place" if points.shape[1] == 1 else "on a line or plane"
    raise InputError(f"the points lie {where}, so they have no density")


def _request(samples: Samples, states: list[str]) -> Request:
    columns = [samples.columns] if isinstance(samples.columns, str) else samples.columns
    if columns is not None:
        is_names = isinstance(columns, list | tuple) and all(isinstance(name, str) for name in columns)
        if not is_names or len(columns) not in (1, len(states)) or len(set(columns)) < len(columns):
            raise InputError(
                f"columns: expected a different name for each of {', '.join(states)}, got {brief(columns)}"
            )
    if samples.weights is True:
        raise InputError("weights: expected the name of a column, a list of numbers, or false")
    weights = samples.weights if isinstance(samples.weights, str | bool) else None
    return Request(states, None if columns is None else list(columns), weights, _checked_where(samples.where))


def _checked_where(where: Any) -> dict[str, float | str] | None:
    if where is None:
        return None
    if not isinstance(where, Mapping) or not all(isinstance(name, str) for name in where):
        raise InputError(f"where: expected a column's name with its value, as in {{ frame = 12 }}, got {brief(where)}")
    return dict(where)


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
    left_out = request.left_out[:6] + [f"{len(request.left_out) - 6} more"] * (len(request.left_out) > 6)
    return f"{count:,} points, {', '.join(sources)}" + (f"; left out {', '.join(left_out)}" if left_out else "")
