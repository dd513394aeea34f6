"""Rows of totals and means, which spreadsheets put among the points."""

import re
from collections import Counter

import numpy as np

from fem_memhorn.model.mixtures import MIN_SAMPLES
from fem_memhorn.model.samples.table import Table
from fem_memhorn.runtime.arrays import Flags, Floats

_TOTAL = re.compile(
    r"(.*\s)?((sub-?)?totals?|sum|summe|gesamt|totale|somme|suma|итого|合計|合计|Σ)([\s:(].*)?", re.IGNORECASE
)
_STATISTIC = re.compile(
    r"(mean|average|avg|mittelwert|moyenne|median|std|std\.? ?dev|sd|standard deviation|variance|var|count"
    r"|min|max|minimum|maximum|25%|50%|75%)\.?:?",
    re.IGNORECASE,
)
SUM_ROUNDING = 1e-3  # a total is often shown to few digits
SUMMARY_ROWS = 5  # how far from the end a total is looked for


def is_summary_label(cell: str) -> bool:
    return len(cell) < 80 and bool(_TOTAL.fullmatch(cell) or _STATISTIC.fullmatch(cell))


def labelled_summaries(table: Table) -> Flags:
    """The rows that call themselves a total or a statistic."""
    found = np.zeros(len(table.places), bool)
    for column in table.columns:
        if isinstance(column.cells, np.ndarray):
            continue
        words = Counter(cell for cell in column.cells if not cell[-1:].isdecimal())
        labels = {word for word, uses in words.items() if _labels_a_summary(word, uses, len(found))}
        if labels:
            found |= [cell in labels for cell in column.cells]
    return found


def _labels_a_summary(word: str, uses: int, rows: int) -> bool:
    """A label that many rows share is a category, though subtotals may recur."""
    if not is_summary_label(word):
        return False
    is_rare_total = _TOTAL.fullmatch(word) is not None and uses <= rows / 4
    return uses == 1 or is_rare_total


def unlabelled_summaries(points: Floats) -> range:
    """A first row that is the sum of the others, or such a row near the end with the statistics below it."""
    count = len(points)
    if count <= MIN_SAMPLES:
        return range(0)
    for row in range(max(count - SUMMARY_ROWS, MIN_SAMPLES), count):
        if _is_sum(points[row], points[:row]):
            return range(row, count)
        above = points[: row - 1]
        follows_the_mean = _is_sum(len(above) * points[row - 1], above)
        if follows_the_mean and _is_sum(points[row], above):
            return range(row - 1, count)
    return range(1 if _is_sum(points[0], points[1:]) else 0)


def _is_sum(total: Floats, rows: Floats) -> bool:
    return bool(total.any() and np.allclose(total, rows.sum(0), rtol=SUM_ROUNDING, atol=0))
