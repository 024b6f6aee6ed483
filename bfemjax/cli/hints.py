"""Hints about a table that may want a flag."""

import warnings

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.preparing import advice
from bfemjax.preparing.steps import Steps
from bfemjax.tables.making.dataset import Dataset

_ENTRIES = 2**22
# Columns whose standard deviations differ by more than this are probably in different units.
_SPREAD_RATIO = 20


def about(dataset: Dataset) -> list[str]:
    """Return a hint to scale the columns, unless the fit will advise another step."""
    values = dataset.values
    rows = np.asarray(values[:: len(values) * values.shape[1] // _ENTRIES + 1], float)
    advised = not dataset.names or advice.on_rows(rows, Steps())
    return [] if advised else _about_spreads(rows, dataset.names)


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
