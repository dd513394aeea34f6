"""Rows of totals and means, which spreadsheets put among the points."""

import re
from collections import Counter

import numpy as np

from fem_memhorn.model.samples.table import MIN_SAMPLES, Table
from fem_memhorn.runtime.arrays import Flags, Floats

_TOTAL = re.compile(
    r"(.*\s)?((sub-?)?totals?|sum|summe|gesamt|totale|somme|suma|итого|合計|合计|Σ)([\s:(].*)?", re.IGNORECASE
)
_STATISTIC = re.compile(
    r"(mean|average|avg|mittelwert|moyenne|median|std|std\.? ?dev|sd|standard deviation|variance|var|count"
    r"|min|max|minimum|maximum|25%|50%|75%)\.?:?",
    re.IGNORECASE,
)
SUM_ROUNDING = 1e-3
SUMMARY_ROWS = 5


def is_summary_label(cell: str) -> bool:
    return len(cell) < 80 and bool(_TOTAL.fullmatch(cell) or _STATISTIC.fullmatch(cell))


def labelled_summaries(table: Table) -> Flags:
    """The rows that call themselves a total or a statistic. A label that many rows share is a category."""
    found = np.zeros(len(table.places), bool)
    for column in table.columns:
        if isinstance(column.cells, np.ndarray):
            continue
        words = Counter(cell for cell in column.cells if not cell[-1:].isdecimal())
        labels = {
            word
            for word, count in words.items()
            if is_summary_label(word) and (count == 1 or (_TOTAL.fullmatch(word) and 4 * count <= len(found)))
        }
        if labels:
            found |= [cell in labels for cell in column.cells]
    return found


def unlabelled_summaries(points: Floats) -> range:
    """A first row that is the sum of the others, or such a row near the end with the statistics below it."""
    count = len(points)
    if count <= MIN_SAMPLES:
        return range(0)
    for row in range(max(count - SUMMARY_ROWS, MIN_SAMPLES), count):
        if _is_sum(points[row], points[:row]):
            return range(row, count)
        # The mean may come first.
        if _is_sum(points[row], points[: row - 1]) and _is_sum((row - 1) * points[row - 1], points[: row - 1]):
            return range(row - 1, count)
    return range(1 if _is_sum(points[0], points[1:]) else 0)


def _is_sum(total: Floats, rows: Floats) -> bool:
    return bool(total.any() and np.allclose(total, rows.sum(0), rtol=SUM_ROUNDING, atol=0))
