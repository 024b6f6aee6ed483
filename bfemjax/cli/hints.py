"""Hints about a table that may want a flag."""

import warnings

import numpy as np

from bfemjax.blocks import Floats
from bfemjax.tables.dataset import Dataset, are_counts

_ENTRIES = 2**22
# Columns whose standard deviations differ by more than this are probably in different units.
_SPREAD_RATIO = 20
_MIN_COUNTED_COLUMNS = 50


def about(dataset: Dataset, scale: bool) -> list[str]:
    """Return at most one hint: to take logarithms of counts, or to scale the columns."""
    values = dataset.values
    rows = np.asarray(values[:: len(values) * values.shape[1] // _ENTRIES + 1], float)
    if dataset.log_total is not None:
        return []
    if _are_raw_counts(rows):
        return [
            "These look like raw counts, so the rows' totals and a few large columns will decide "
            "the clusters. Pass --log to normalise them."
        ]
    return [] if scale else _about_spreads(rows, dataset.names)


def _are_raw_counts(rows: Floats) -> bool:
    """Pixels and scores are whole numbers too, but counts have a long tail."""
    if rows.shape[1] < _MIN_COUNTED_COLUMNS or not are_counts(rows):
        return False
    positive = rows[rows > 0]
    return len(positive) > 0 and positive.max() >= 8 * np.median(positive)


def _about_spreads(rows: Floats, names: list[str]) -> list[str]:
    with warnings.catch_warnings():
        # A column may have no values in these rows.
        warnings.simplefilter("ignore")
        # Without the extremes, so that a wild cell is not taken for another unit.
        spreads = np.nanstd(
            np.clip(rows, *np.nanquantile(rows[:2000], [0.05, 0.95], axis=0)), axis=0
        )
    varying = np.flatnonzero(spreads > 0)
    if len(varying) < 2:
        return []
    # The lower quartile, since images and spectra have a few quiet columns in the same unit.
    order = varying[np.argsort(spreads[varying])]
    narrow, wide = order[(len(order) - 1) // 4], order[-1]
    if spreads[wide] <= _SPREAD_RATIO * spreads[narrow]:
        return []
    return [
        f"Column {names[wide]!r} has {spreads[wide] / spreads[narrow]:,.0f} times the spread of "
        f"{names[narrow]!r}, and will dominate. If their units differ, pass --scale."
    ]
