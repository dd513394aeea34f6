"""Rows of totals and means, which spreadsheets put among the points."""

import re
from collections import Counter

import numpy as np

from fem_memhorn.arrays import Flags, Floats
from fem_memhorn.model.samples.table import MIN_SAMPLES, Table

_TOTAL = re.compile(
    r"(.*\s)?((sub-?)?totals?|sum|summe|gesamt|totale|somme|suma|итого|合計|合计|Σ)([\s:(].*)?", re.IGNORECASE
)
_STATISTIC = re.compile(
    r"(mean|average|avg|mittelwert|moyenne|median|std|std\.? ?dev|sd|standard deviation|variance|var|count"
    r"|min|max|minimum|maximum)\.?:?",
    re.IGNORECASE,
)
SUM_ROUNDING = 1e-3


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


def unlabelled_total(points: Floats) -> int | None:
    """The first or last row, if it is the sum of all the others."""
    if len(points) <= MIN_SAMPLES:
        return None
    sums = points.sum(0)
    for row in (len(points) - 1, 0):
        if points[row].any() and np.allclose(points[row], sums - points[row], rtol=SUM_ROUNDING, atol=0):
            return row
    return None
