"""Warnings about a table that seems to need a step which was not asked for."""

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.basics.messages import Names, column_label, listing
from bfemjax.preparing import normalizing, transforms
from bfemjax.preparing.steps import Steps

_ROWS, _LEAST_ROWS = 512, 20


def on_rows(rows: Floats, steps: Steps, scale: bool) -> str | None:
    """Name a transform or a normalisation, from some distinct rows as the steps left them."""
    rows = rows[:: len(rows) // _ROWS + 1]
    if len(rows) < _LEAST_ROWS or steps.cofactors is not None or steps.log_total:
        return None
    if steps.log_total is not None:
        return transforms.advice_after_log(rows)
    if steps.normalization is not None:
        return None
    return transforms.advice(rows) or normalizing.advice(rows, scale)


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
