"""Warnings about a table that seems to need a step which was not asked for."""

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.basics.messages import Names, column_label, listing
from bfemjax.preparing import transforms
from bfemjax.preparing.steps import Steps

_ROWS, _LEAST_ROWS = 512, 20
# A filled value is in this share of the rows, and this many times as common as any other value.
_FILLED_SHARE = 0.05
_FILLED_EXCESS = 5


def on_rows(rows: Floats, steps: Steps) -> str | None:
    """Name a transform, from some distinct rows as the steps left them."""
    rows = rows[:: len(rows) // _ROWS + 1]
    if len(rows) < _LEAST_ROWS or steps.cofactors is not None or steps.log_total:
        return None
    if steps.log_total is not None:
        return transforms.advice_after_log(rows)
    if steps.normalization is not None:
        return None
    return transforms.advice(rows)


def on_filled(rows: Floats, names: Names) -> str | None:
    """Name the columns whose gaps seem to have been filled with their mean or median."""
    found = [
        f"{value:g} in column {column_label(names, j)}"
        for j, column in enumerate(rows.T)
        if (value := _filled_value(column[~np.isnan(column)])) is not None
    ]
    if not found:
        return None
    return (
        f"One value in the middle of a column repeats in many rows: {listing(found, 4)}. If gaps "
        "were filled with it, those rows will form clusters of their own. Leave the gaps empty, "
        'and pass missing="model", or --missing model.'
    )


def _filled_value(column: Floats) -> float | None:
    values, counts = np.unique(column, return_counts=True)
    if len(values) < _LEAST_ROWS:
        return None
    second, first = np.sort(counts)[-2:]
    if first < max(_FILLED_SHARE * len(column), _FILLED_EXCESS * (second + 1)):
        return None
    value = float(values[counts.argmax()])
    below = np.mean(column[column != value] < value)
    return value if 0.25 < below < 0.75 else None


def on_clocks(rows: Floats, names: Names) -> str | None:
    """Name the columns that only rise from one row to the next, among some rows in their order."""
    rising = np.flatnonzero(only_rise(rows)).tolist()
    # If most do, the rows are just in order along a curve.
    if not rising or 2 * len(rising) > rows.shape[1]:
        return None
    return (
        f"Column {listing([column_label(names, j) for j in rising])} only rises with the row, as a "
        "clock or a counter does, and is clustered with the rest. If it is one, leave it out."
    )


def only_rise(rows: Floats) -> NDArray[np.bool_]:
    """Tell which columns never fall from one row to the next, and mostly rise."""
    if len(rows) < _LEAST_ROWS:
        return np.zeros(rows.shape[1], bool)
    return np.asarray((rows[1:] >= rows[:-1]).all(0) & ((rows[1:] > rows[:-1]).mean(0) > 0.5))
