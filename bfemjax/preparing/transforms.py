"""The logarithm and asinh, and the signs that a table needs one of them."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, column_quantiles, row_blocks
from bfemjax.preparing.containers import SparseRows
from bfemjax.preparing.views import mapped

TRANSFORMS = ("log", "asinh")

_MIN_COUNTED_COLUMNS = 50
# A long tail is this many times as wide as the other. Gaussian groups seldom reach three.
_LONG = 8
# From about here, log(1 + x) is a logarithm.
_LARGE = 5


def are_counts(rows: NDArray[Any]) -> bool:
    """Tell whether some rows hold only whole numbers that are not negative."""
    rows = np.nan_to_num(rows)
    return bool((rows >= 0).all() and (rows == np.round(rows)).all())


def row_totals(values: Any) -> Floats:
    """Return each row's sum, without its gaps."""
    return np.concatenate([np.nansum(values[rows], 1, float) for rows in row_blocks(*values.shape)])


def take_log(values: Any, total: float) -> Any:
    """Return log(1 + x), after scaling each row to sum to `total` unless that is 0."""
    if not isinstance(values, SparseRows):
        return mapped(values, partial(_log, total=total))
    matrix = values.matrix.astype(float)
    if total:
        matrix.data *= _factors(row_totals(values), total).repeat(np.diff(matrix.indptr))
    matrix.data = _log(matrix.data, 0)
    return SparseRows(matrix)


def _log(block: NDArray[Any], total: float) -> Floats:
    if (block < 0).any():
        raise ValueError(
            "The table has negative values, so its logarithm cannot be taken. Fit it with "
            'transform="asinh", or --asinh.'
        )
    block = np.array(block, float)
    if total:
        block *= _factors(np.nansum(block, 1), total)[:, None]
    return np.asarray(np.log1p(block, out=block))


def _factors(sums: Floats, total: float) -> Floats:
    return total / np.where(sums > 0, sums, 1)


def find_cofactors(rows: NDArray[Any]) -> Floats:
    """Return, for each column, the size below which asinh(x / c) stays straight.

    Negative values are noise, which must not be split at zero, so c is twice their deviation.
    Without them it is the lower quartile of the values that are not zero.
    """
    sizes = np.abs(np.nan_to_num(rows, nan=0.0))
    noise = 3 * _quantile_of_positive(np.where(rows < 0, sizes, 0), 0.5)
    low = _quantile_of_positive(sizes, 0.25)
    cofactors = np.where(np.count_nonzero(rows < 0, axis=0) >= 5, noise, low)
    return np.where(cofactors > 0, cofactors, np.median(cofactors[cofactors > 0].tolist() or 1.0))


def _quantile_of_positive(sizes: NDArray[Any], share: float) -> Floats:
    counts = np.count_nonzero(sizes, axis=0)
    places = np.minimum(len(sizes) - counts + (share * counts).astype(int), len(sizes) - 1)
    return np.take_along_axis(np.sort(sizes, axis=0), places[None], 0)[0].astype(float)


def take_asinh(values: Any, cofactors: Floats) -> Any:
    """Return asinh(x / c), which keeps a sparse table sparse."""
    if not isinstance(values, SparseRows):
        return mapped(values, lambda block: np.arcsinh(block / cofactors))
    matrix = values.matrix.astype(float)
    matrix.data = np.arcsinh(matrix.data / cofactors[matrix.indices])
    return SparseRows(matrix)


def advice(rows: NDArray[Any]) -> str | None:
    """Name the transform that some of a table's rows seem to need, if any."""
    if _are_raw_counts(rows):
        return (
            "These look like raw counts, so the rows' totals and a few large columns will decide "
            'the clusters. Pass transform="log", or --log, to normalise them.'
        )
    if not _are_skewed(rows):
        return None
    name = "log" if np.nanmin(rows) >= 0 and np.nanmedian(rows) >= _LARGE else "asinh"
    return (
        "Many columns are strongly skewed, so their long tails will decide the clusters. "
        f'Pass transform="{name}", or --{name}.'
    )


def advice_after_log(rows: NDArray[Any]) -> str | None:
    """Say so if rows are still skewed after log(1 + x), as small values such as shares are."""
    if not _are_skewed(rows):
        return None
    return (
        "Many columns are still strongly skewed, since log(1 + x) hardly changes small values. "
        'Pass transform="asinh", or --asinh, in its place.'
    )


def _are_raw_counts(rows: NDArray[Any]) -> bool:
    """Pixels and scores are whole numbers too, but counts have a long tail."""
    if rows.shape[1] < _MIN_COUNTED_COLUMNS or not are_counts(rows):
        return False
    positive = rows[rows > 0]
    return bool(len(positive) and positive.max() >= 8 * float(np.median(positive)))


def _are_skewed(rows: NDArray[Any]) -> bool:
    """Tell whether a third of the columns thin out steadily upwards.

    A far group makes only one long step. A cytometer's scatter channels are never skewed, and can
    outnumber its markers. Zeros often say that nothing was measured, so they are left out.
    """
    rows = np.where(rows == 0, np.nan, rows)
    with np.errstate(over="ignore"):
        steps = np.diff(column_quantiles(rows, [0.01, 0.05, 0.15, 0.5, 0.85, 0.95, 0.99]), axis=0)
    lower, upper = steps[:3], steps[:2:-1]
    long = (upper[:2] / _LONG > lower[:2]).all(0) & (upper.sum(0) / 3 > lower.sum(0))
    # A column that is mostly at its floor says nothing of its shape.
    return bool(3 * np.count_nonzero(long & (lower[2] > 0)) >= rows.shape[1])
