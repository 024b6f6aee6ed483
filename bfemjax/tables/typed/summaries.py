"""Rows under a table that summarise it: by their labels, or in any language by their values."""

import re

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats

_SURE = (
    r"(grand |sub)?totals?|sums?|means?|averages?|avg|median|std|st\.? ?dev(iation)?|s\.?d"
    r"|standard (deviation|error)|variance"
)
SURE_LABEL = re.compile(rf"({_SURE})\.?:?", re.IGNORECASE)
# These could also name a sample, so they count only beside other evidence.
SUMMARY_LABEL = re.compile(
    rf"({_SURE}|min(imum)?|max(imum)?|count|n|var|sem?|cv|rsd|range|mode|iqr|q[1-3])\.?:?",
    re.IGNORECASE,
)

_MAX_ROWS = 15
_MIN_BODY = 10
# How near a summary must be, in the column's deviations, since it is usually rounded.
_ROUNDING = 0.02


def first_summary_row(values: Floats, labels: list[str]) -> int:
    """Return where the run of summary rows at the end starts, or the number of rows.

    `labels` holds the first text of each of the last rows.
    """
    n = len(values)
    first = max(n - _MAX_ROWS, _MIN_BODY)
    if first >= n:
        return n
    seen = np.isfinite(values)
    shift = np.where(seen, values, 0)[:first].sum(0) / np.maximum(seen[:first].sum(0), 1)
    x = np.where(seen, values - shift, 0)
    counts, sums, squares = seen[:first].sum(0), x[:first].sum(0), (x[:first] ** 2).sum(0)
    for row in range(first, n):
        with np.errstate(all="ignore"):
            mean, variance = sums / counts, (squares - sums**2 / counts) / (counts - 1)
            spread, plain = np.sqrt(variance), variance * (counts - 1) / counts
            sure = [mean + shift, sums + counts * shift, spread, np.sqrt(plain), variance, plain]
        if SUMMARY_LABEL.fullmatch(labels[row - n].strip()):
            sure += [counts, np.fmin.reduce(values[:row]), np.fmax.reduce(values[:row])]
        told = seen[row] & (spread > 0)
        # With few columns, or few that vary, a row of data could match by chance.
        if told.sum() >= 3 or (told.sum() == 2 and labels[row - n]):
            misses = np.abs(np.array(sure) - values[row])[:, told] / spread[told]
            if ((misses < _ROUNDING).mean(1) >= 0.8).any() and _is_unusual(
                values, row, told, spread
            ):
                return row
        counts, sums, squares = counts + seen[row], sums + x[row], squares + x[row] ** 2
    return n


def _is_unusual(values: Floats, row: int, told: NDArray[np.bool_], spread: Floats) -> bool:
    """Tell whether no row above is like this one. Beside a wild row, all are near the mean."""
    body = values[: min(row, 2000)][:, told]
    alike = np.abs(body - values[row, told]) < _ROUNDING * spread[told]
    return bool((alike.mean(1) >= 0.8).sum() == 0)
