"""What a column holds, and where it has missing values, whichever library or file it came from."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_NUMBERS = (Real, Decimal, np.bool_)
# Past this, a float cannot hold every whole number.
_EXACT = 2**53
MAX_LEVELS = 1000
_TRUTHS = {"0": 0, "1": 1, "false": 0, "true": 1}


class Column(NamedTuple):
    """A column's kind, its cells as numbers or as text, and which of them are missing values."""

    kind: Literal["number", "category", "date"]
    cells: NDArray[Any]
    missing: NDArray[np.bool_]


def typed(column: Any) -> Column:
    """Read a list, an array, a series or an Arrow column. Booleans are the numbers 0 and 1."""
    declared = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        cells = np.ma.filled(column.astype(float), np.nan)
        return Column("number", cells, ~np.isfinite(cells))
    items = items_of(column)
    missing = np.array([_is_missing(item) for item in items], bool)
    present = [item for item, is_missing in zip(items, missing, strict=True) if not is_missing]
    dated = declared.startswith(("date", "time", "duration"))
    if dated or any(isinstance(item, _DATES) for item in present):
        return Column("date", np.array(items, str), missing)
    if not all(isinstance(item, _NUMBERS) for item in present):
        return Column(
            "category",
            np.array([item.decode() if isinstance(item, bytes) else str(item) for item in items]),
            missing,
        )
    numbers = [0 if is_missing else item for item, is_missing in zip(items, missing, strict=True)]
    huge = (
        all(isinstance(x, Integral) for x in numbers) and max(map(abs, numbers), default=0) > _EXACT
    )
    cells = np.array(numbers, object if huge else float)
    if declared.startswith(("categor", "enum", "dictionary")):
        return Column("category", as_levels(cells), missing)
    return Column("number", cells, missing)


def items_of(column: Any) -> list[Any]:
    """Return a column's cells as Python's own objects."""
    for method in ("to_pylist", "tolist", "to_list"):
        if hasattr(column, method):
            return list(getattr(column, method)())
    return list(column)


def _is_missing(item: Any) -> bool:
    if isinstance(item, str):
        # NumPy writes NaN among text as "nan".
        return item in ("", "nan")
    if isinstance(item, float | np.floating | Decimal):
        return not np.isfinite(float(item))
    return item is None or str(item) in ("<NA>", "NaT")


def is_text(cells: NDArray[Any]) -> bool:
    """Tell the cells of a category from numbers."""
    return cells.dtype.kind == "U"


def as_levels(cells: NDArray[Any]) -> NDArray[np.str_]:
    """Return cells as the names of levels."""
    if is_text(cells):
        return cells
    values, inverse = np.unique(cells, return_inverse=True)
    return np.array([str(value).removesuffix(".0") for value in values])[inverse]


def respelled(given: Iterable[str], known: Sequence[str]) -> list[str]:
    """Write booleans as a fit's `known` levels have them, since one source has True for 1."""
    own = {_TRUTHS.get(level.lower()): level for level in known}
    if None in own:
        return list(given)
    return [
        level if level in known else own.get(_TRUTHS.get(level.lower()), level) for level in given
    ]


def aligned(value: Any, Y: Any) -> Any:
    """Return what goes with Y's rows in their order, if pandas has the same index for both."""
    if isinstance(value, Mapping):
        return {name: aligned(column, Y) for name, column in value.items()}
    rows: Any = getattr(Y, "obs_names", getattr(Y, "index", None))
    if not (hasattr(value, "reindex") and hasattr(rows, "is_unique")) or rows.equals(value.index):
        return value
    if len(rows) != len(value) or not (
        rows.isin(value.index).all() and value.index.isin(rows).all()
    ):
        return value
    if not rows.is_unique:
        raise ValueError(
            "Y and what goes with its rows have one index in two orders, and its labels repeat, so "
            "the rows cannot be matched. Put them in one order."
        )
    return value.reindex(rows)
