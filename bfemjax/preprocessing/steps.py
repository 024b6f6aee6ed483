"""The preprocessing steps that a fit keeps: replaying them, and advising one that was left out."""

from typing import Any, NamedTuple

import numpy as np

from bfemjax.numerics.arrays import Floats, only_rise
from bfemjax.preprocessing import transforms
from bfemjax.preprocessing.bad_values import Codes, Spikes
from bfemjax.preprocessing.containers import mapped
from bfemjax.preprocessing.covariates import Effects, Shifts, matched, read_covariates
from bfemjax.preprocessing.transforms import Normalization, take_asinh, take_log
from bfemjax.runtime.messages import Names, column_label, listing

_ROWS = 512
_LEAST_ROWS = 20
# A filled value is in this share of the rows, and this many times as common as any other value.
_FILLED_SHARE = 0.05
_FILLED_EXCESS = 5


class Steps(NamedTuple):
    """Each step that was fitted, in the order in which they run. A `Fit` has the same fields."""

    codes: Codes | None = None
    log_total: float | None = None
    cofactors: Floats | None = None
    spikes: Spikes | None = None
    normalization: Normalization | None = None
    effects: Effects | None = None

    @classmethod
    def of(cls, fit: Any) -> "Steps":
        """Return a fit's steps."""
        return cls(*(getattr(fit, name) for name in cls._fields))


def replay(steps: Steps, values: Any, covariates: Any = None) -> Any:
    """Return checked rows as the model takes them. A large table is changed as it is read."""
    if steps.codes is not None:
        values = _without(values, steps.codes)
    if steps.log_total is not None:
        values = take_log(values, steps.log_total)
    if steps.cofactors is not None:
        values = take_asinh(values, steps.cofactors)
    if steps.spikes is not None:
        values = _without(values, steps.spikes)
    if steps.normalization is not None:
        values = steps.normalization.apply(values)
    shifts = shifts_of(steps.effects, values, covariates)
    return values if shifts is None else shifts.remove(values)


def undo(steps: Steps, rows: Floats, covariates: Any = None) -> Floats:
    """Return rows in the table's own units, with a typical brightness if that was taken out."""
    if covariates is not None and (shifts := shifts_of(steps.effects, rows, covariates)):
        rows = rows + shifts.of_rows(slice(None))
    if steps.normalization is not None:
        rows = rows * steps.normalization.factor + steps.normalization.offset
    if steps.cofactors is not None:
        rows = np.sinh(rows) * steps.cofactors
    if steps.log_total is not None:
        rows = np.expm1(np.maximum(rows, 0))
    return rows


def _without(values: Any, bad: Codes | Spikes) -> Any:
    return mapped(values, lambda block: np.where(bad.marks(block), np.nan, block))


def shifts_of(effects: Effects | None, values: Any, covariates: Any) -> Shifts | None:
    """Return the effects on some rows, which must have covariates just if the fit had."""
    if effects is None:
        if covariates is not None:
            raise ValueError("The fit was made without covariates, so it cannot take any.")
        return None
    if covariates is None:
        names = listing([repr(covariate.name) for covariate in effects.covariates])
        raise ValueError(
            f"The fit was adjusted for covariates ({names}). Pass them for these rows too, "
            "as covariates=."
        )
    return effects.on(values, matched(effects.covariates, read_covariates(covariates, len(values))))


def advice_on_rows(rows: Floats, steps: Steps) -> str | None:
    """Name a transform, from some distinct rows as the steps left them."""
    rows = rows[:: len(rows) // _ROWS + 1]
    if len(rows) < _LEAST_ROWS or steps.cofactors is not None or steps.log_total:
        return None
    if steps.log_total is not None:
        return transforms.advice_after_log(rows)
    if steps.normalization is not None:
        return None
    return transforms.transform_advice(rows)


def advice_on_filled(rows: Floats, names: Names) -> str | None:
    """Name the columns whose missing values seem to have been filled with their mean or median."""
    found = [
        f"{value:g} in column {column_label(names, j)}"
        for j, column in enumerate(rows.T)
        if (value := _filled_value(column[~np.isnan(column)])) is not None
    ]
    if not found:
        return None
    return (
        f"One value in the middle of a column repeats in many rows: {listing(found, 4)}. If "
        "missing values were filled with it, those rows will form clusters of their own. Leave "
        'them empty, and pass missing="model", or --missing model.'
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


def advice_on_clocks(rows: Floats, names: Names) -> str | None:
    """Name the columns that only rise from one row to the next, among some rows in their order."""
    rising = np.flatnonzero(only_rise(rows)).tolist()
    # If most do, the rows are just in order along a curve.
    if not rising or 2 * len(rising) > rows.shape[1]:
        return None
    return (
        f"Column {listing([column_label(names, j) for j in rising])} only rises with the row, as a "
        "clock or a counter does, and is clustered with the rest. If it is one, leave it out."
    )
