"""Checks on the arrays and data frames that users pass in."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Names = tuple[str, ...] | None

_BLOCK_ENTRIES = 2**20


class Named(NamedTuple):
    """A matrix with column names: the least that stands for a data frame."""

    values: NDArray[Any]
    columns: tuple[str, ...]


def row_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut the rows into slices of about a million entries."""
    size = max(_BLOCK_ENTRIES // max(width, 1), 1)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def column_names(Y: Any) -> Names:
    """Return a data frame's column names, if all are text."""
    columns = list(getattr(Y, "columns", ()))
    return tuple(columns) if columns and all(isinstance(c, str) for c in columns) else None


def column_label(names: Names, column: int) -> str:
    """Name a column in a message."""
    return repr(names[column]) if names else str(column)


def listing(items: Sequence[Any], limit: int = 8) -> str:
    """List the first few items in a message."""
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(map(str, items[:limit])) + more


def as_matrix(Y: Any) -> tuple[NDArray[Any], Names]:
    """Return Y as a numeric matrix, without copying if it is one, and its column names."""
    names = column_names(Y)
    if names and len(set(names)) < len(names):
        repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
        raise ValueError(f"Y has several columns named {listing(repeated)}. Rename them.")
    if isinstance(Y, Named):
        Y = Y.values
    if hasattr(Y, "toarray"):
        raise ValueError("Y is a sparse matrix. Centring fills it in, so pass Y.toarray().")
    if np.ma.is_masked(Y):
        Y = Y.astype(float).filled(np.nan)
    try:
        values = Y if isinstance(Y, np.memmap) else np.asarray(Y)
    except ValueError as error:
        raise ValueError("Y's rows differ in length. Give a table of rows by columns.") from error
    if values.ndim != 2:
        raise ValueError(
            f"Y must have two axes, rows by columns, but its shape is {values.shape}. "
            "Reshape it so that each row is one observation."
        )
    if len(values) == 0:
        raise ValueError("Y has no rows.")
    if values.dtype.kind in "OUST":
        values = _parse_objects(np.asarray(Y, dtype=object), names)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"Y holds {values.dtype} values. Only real numbers can be clustered.")
    return values, names


def _parse_objects(cells: NDArray[Any], names: Names) -> NDArray[np.float64]:
    values = np.empty(cells.shape)
    for (row, column), cell in np.ndenumerate(cells):
        try:
            if isinstance(cell, str | bytes):
                raise TypeError
            values[row, column] = np.nan if cell is None or str(cell) == "<NA>" else float(cell)
        except (TypeError, ValueError):
            raise ValueError(
                f"Y has text or another non-number, {cell!r}, in row {row}, column "
                f"{column_label(names, column)}. Drop that column or convert it to numbers."
            ) from None
    return values


def check_finite(values: NDArray[Any], names: Names) -> None:
    """Refuse NaN and infinity, naming the first."""
    if values.dtype.kind != "f":
        return
    count, first = 0, (0, 0)
    for rows in row_blocks(*values.shape):
        finite = np.isfinite(values[rows])
        if not finite.all():
            bad = np.argwhere(~finite)
            first = first if count else (rows.start + bad[0, 0], bad[0, 1])
            count += len(bad)
    if count:
        raise ValueError(
            f"Y has {count:,} missing or infinite value{'s' * (count > 1)} (NaN or inf), the first "
            f"in row {first[0]}, column {column_label(names, first[1])}. Drop or impute them."
        )


def count_distinct(values: NDArray[Any], weights: NDArray[np.float64], enough: int) -> int:
    """Count the distinct rows that have weight, stopping at `enough`."""
    seen: set[bytes] = set()
    for row in np.flatnonzero(weights):
        # Adding zero turns −0.0 into 0.0.
        seen.add((values[row] + 0.0).tobytes())
        if len(seen) >= enough:
            break
    return len(seen)


def _per_row(value: Any, name: str, n_rows: int) -> NDArray[np.float64]:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if array.shape != (n_rows,):
        raise ValueError(f"{name} has shape {array.shape}, but Y has {n_rows} rows. Give one each.")
    return array


def _refuse(name: str, array: NDArray[Any], bad: NDArray[np.bool_], rule: str) -> None:
    if bad.any():
        row = bad.argmax()
        raise ValueError(f"{name} is {array[row]:g} in row {row}. {rule}")


def as_weights(sample_weight: Any, n_rows: int) -> NDArray[np.float64]:
    """Return checked weights, or ones."""
    if sample_weight is None:
        return np.ones(n_rows)
    weights = _per_row(sample_weight, "sample_weight", n_rows)
    bad = ~np.isfinite(weights) | (weights < 0)
    _refuse("sample_weight", weights, bad, "Weights must be finite and not negative.")
    if not weights.any():
        raise ValueError("sample_weight is all zero. Give at least some rows a positive weight.")
    return weights


def as_labels(
    labels: Any, name: str, n_rows: int, lowest: int, n_clusters: int
) -> NDArray[np.int32]:
    """Return checked whole numbers from `lowest` to K − 1."""
    array = _per_row(labels, name, n_rows)
    bad = (array != np.round(array)) | (array < lowest) | (array >= n_clusters)
    rule = f"With K = {n_clusters}, use whole numbers from 0 to {n_clusters - 1}"
    _refuse(name, array, bad, rule + (", or −1 for unknown." if lowest < 0 else "."))
    return array.astype(np.int32)


def as_partition(init: Any, n_rows: int, n_clusters: int) -> NDArray[Any]:
    """Return the user's start: checked labels, or responsibilities with rows last."""
    if np.ndim(init) == 2:
        start = np.asarray(init, dtype=float)
        if start.shape != (n_rows, n_clusters):
            raise ValueError(
                f"init has shape {start.shape}; responsibilities need ({n_rows}, {n_clusters})."
            )
        totals = start.sum(1)
        bad = ~(np.abs(totals - 1) < 1e-4) | (start < 0).any(1)
        _refuse("The sum of init", totals, bad, "Each row must be non-negative and sum to 1.")
        start, sizes = start.T / totals, start.sum(0)
    else:
        start = as_labels(init, "init", n_rows, 0, n_clusters)
        sizes = np.bincount(start, minlength=n_clusters)
    if not sizes.all():
        raise ValueError(f"init gives no row to cluster {sizes.argmin()}. Each needs at least one.")
    return start
