"""Columns with few values, such as flags and codes.

Such a column cuts every graph into parts, and has no variance inside them, so it would win any
search. The search sees only what the other columns predict of it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.basics.partitions import Labels, contingency
from bfemjax.engine.summary import Summary

_MOST_VALUES = 10
# With fewer rows than this for each value, a measured column could have as few.
_ROWS_PER_VALUE = 5
_MISSES = 0.02


def _levels(values: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return each column's number of values, and whether that is few."""
    ordered = np.sort(values, axis=0)
    # Gaps sort last, and are not greater than anything.
    levels = 1 + (ordered[1:] > ordered[:-1]).sum(0)
    return levels, levels <= min(_MOST_VALUES, len(values) / _ROWS_PER_VALUE)


def find_coded(values: NDArray[Any]) -> NDArray[np.int64]:
    """Return the few-valued columns of some rows, unless the table has hardly any other kind."""
    levels, few = _levels(values)
    coded = np.flatnonzero(few & (levels > 1))
    return coded if len(coded) <= 2 * np.count_nonzero(~few) else coded[:0]


def without_codes(basis: Floats, summary: Summary, coded: NDArray[np.int64]) -> Floats:
    """Return axes that read each coded column as its ridge prediction from the other columns.

    With P the inverse of the shrunk scatter, that prediction is y_j − (Py)_j / P_jj.
    """
    ridge = summary.variances.sum() / summary.total
    axes, spectrum = summary.axes[:, : summary.rank], summary.spectrum[: summary.rank]
    # P, times the ridge, is the identity less this much along each axis.
    explained = spectrum / (spectrum + ridge)
    pulls = np.zeros_like(basis)
    pulls[coded] = basis[coded] / (1 - axes[coded] ** 2 @ explained)[:, None]
    return np.asarray(basis - pulls + axes @ (explained[:, None] * (axes.T @ pulls)))


def deciding_columns(values: NDArray[Any], labels: Labels) -> list[int]:
    """Return the few-valued columns whose value alone gives the cluster of nearly every row."""
    deciding = []
    for column in np.flatnonzero(_levels(values)[1]):
        seen = ~np.isnan(values[:, column].astype(float))
        if not seen.any():
            continue
        levels = np.unique(values[seen, column], return_inverse=True)[1]
        counts = contingency(levels, labels[seen])
        # Guessing the largest cluster for every row is the mark to beat.
        wrong, blind = seen.sum() - counts.max(1).sum(), seen.sum() - counts.sum(0).max()
        if wrong < _MISSES * blind:
            deciding.append(int(column))
    return deciding
