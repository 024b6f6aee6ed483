"""Checks on the arrays and data frames that users pass in."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import row_blocks
from bfemjax.preprocessing.containers import (
    column_names,
    of_vectors,
    parse_cells,
    unwrap,
    with_empty_columns,
)
from bfemjax.runtime.messages import Names, column_label, listing, warn


def as_matrix(Y: Any, wanted: Names = None, allow_missing: bool = False) -> tuple[Any, Names]:
    """Return Y as a numeric matrix, without copying if it is one, and its column names.

    With `wanted`, named columns are picked and ordered to match. With `allow_missing`, some may be
    absent.
    """
    Y = of_vectors(Y)
    names = column_names(Y)
    columns = None
    if names and len(set(names)) < len(names):
        repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
        raise ValueError(f"Y has several columns named {listing(repeated)}. Rename them.")
    if names and wanted and names != wanted:
        columns = match_names(wanted, names)
        if absent := [repr(name) for name, j in zip(wanted, columns, strict=True) if j < 0]:
            if not allow_missing or 2 * len(absent) > len(wanted):
                raise ValueError(
                    f"Y lacks columns that the model was fitted on: {listing(absent)}."
                )
            warn(f"Y lacks {len(absent):,} columns, which count as missing: {listing(absent)}.")
            present, _ = as_matrix(Y, tuple(names[j] for j in columns if j >= 0))
            return with_empty_columns(present, np.array(columns) >= 0), wanted
        names = wanted
    values = unwrap(Y, columns)
    if values.ndim != 2:
        raise ValueError(
            f"Y must have two axes, rows by columns, but its shape is {values.shape}. "
            "Reshape it so that each row is one observation."
        )
    if len(values) == 0:
        raise ValueError("Y has no rows.")
    if values.dtype.kind == "O":
        parsed = [parse_cells(cells, column_label(names, j)) for j, cells in enumerate(values.T)]
        values = np.array(parsed, float).reshape(values.shape[::-1]).T
    if values.dtype.kind not in "biuf" and np.can_cast(values.dtype, np.float32):
        # bfloat16 and the 8-bit floats.
        values = values.astype(np.float32)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"Y holds {values.dtype} values. Only real numbers can be clustered.")
    return values, names


def match_names(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return each wanted name's position, or −1. Letter case, the encoding of accents and the
    spelling of a number may differ, if only one name on each side then matches."""

    def loose(name: str) -> str:
        try:
            return repr(float(name))
        except ValueError:
            return " ".join(unicodedata.normalize("NFC", name).casefold().split())

    exact = {name: j for j, name in enumerate(names)}
    theirs = [loose(name) for name in names]
    counts = Counter(theirs) + Counter(map(loose, wanted))
    near = {name: j for j, name in enumerate(theirs) if counts[name] == 2}
    return [exact.get(name, near.get(loose(name), -1)) for name in wanted]


def check_finite(values: Any, names: Names, allow_missing: bool = False) -> bool:
    """Refuse infinity, and NaN unless it is allowed, naming the first. Say if there is NaN."""
    if values.dtype.kind != "f":
        return False
    count = 0
    first = (0, 0)
    found = False
    for rows in row_blocks(*values.shape):
        block = values[rows]
        if not (finite := np.isfinite(block)).all():
            found = True
            bad = np.argwhere(np.isinf(block) if allow_missing else ~finite)
            first = first if count or not len(bad) else (rows.start + bad[0, 0], bad[0, 1])
            count += len(bad)
    if count:
        kind = "infinite value" if allow_missing else "missing or infinite value"
        examples = "" if allow_missing else " (NaN or inf)"
        remedy = (
            "Drop or replace them"
            if allow_missing
            else 'Drop them, or to allow NaN fit with missing="model"'
        )
        raise ValueError(
            f"Y has {count:,} {kind}{'s' * (count > 1)}{examples}, the first in "
            f" row {first[0]}, column {column_label(names, first[1])}. {remedy}."
        )
    return found


def _per_row(value: Any, name: str, n_rows: int, masked: float) -> NDArray[np.float64]:
    try:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), masked)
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
    weights = _per_row(sample_weight, "sample_weight", n_rows, np.nan)
    bad = ~np.isfinite(weights) | (weights < 0)
    _refuse("sample_weight", weights, bad, "Weights must be finite and not negative.")
    if not weights.any():
        raise ValueError("sample_weight is all zero. Give at least some rows a positive weight.")
    return weights


def as_labels(
    labels: Any, name: str, n_rows: int, lowest: int, n_clusters: int
) -> NDArray[np.int32]:
    """Return checked whole numbers from `lowest` to K − 1."""
    array = _per_row(labels, name, n_rows, -1 if lowest < 0 else np.nan)
    bad = (array != np.round(array)) | (array < lowest) | (array >= n_clusters)
    rule = f"With K = {n_clusters}, use whole numbers from 0 to {n_clusters - 1}"
    _refuse(name, array, bad, rule + (", or −1 for unknown." if lowest < 0 else "."))
    return array.astype(np.int32)


def as_partition(init: Any, n_rows: int, n_clusters: int) -> NDArray[Any]:
    """Return the user's start: checked labels, or responsibilities with rows last."""
    if np.ndim(init) == 2:
        start: Any = np.ma.filled(np.ma.asarray(init, dtype=float), np.nan)
        if start.shape != (n_rows, n_clusters):
            raise ValueError(
                f"init has shape {start.shape}; responsibilities need ({n_rows}, {n_clusters})."
            )
        totals = start.sum(1)
        bad = ~(np.abs(totals - 1) < 1e-4) | (start < 0).any(1)
        _refuse("The sum of init", totals, bad, "Each row must be non-negative and sum to 1.")
        sizes = start.sum(0)
        start = start.T / totals
    else:
        start = as_labels(init, "init", n_rows, 0, n_clusters)
        sizes = np.bincount(start, minlength=n_clusters)
    if not sizes.all():
        raise ValueError(f"init gives no row to cluster {sizes.argmin()}. Each needs at least one.")
    return start
