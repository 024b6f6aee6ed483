"""What `--missing` does with a table's empty cells."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import row_blocks
from bfemjax.model.results import Fit
from bfemjax.preparing.containers import SparseRows, unwrap
from bfemjax.tables.sheets import Sheet


def treat_missing(
    values: Any,
    names: list[str],
    sheet: Sheet,
    policy: str | None,
    model: Fit | None,
    notes: list[str],
) -> tuple[Any, NDArray[np.bool_], bool]:
    """Return the rows to cluster, which of the file's rows they are, and whether gaps remain."""
    counts, keep = _count_gaps(values, names, sheet), np.ones(len(values), bool)
    measured = sheet.grid or (sheet.origins and sheet.origins[0].kind == "spectrum")
    if policy is None:
        # No one can fill in an instrument's gaps, and most cubes and spectra have some.
        policy = "error" if not measured else "drop" if model and not model.gaps else "model"
    if sheet.blank is not None and (measured or policy != "model"):
        keep = ~sheet.blank[: len(values)]
        counts *= keep
        if not keep.all():
            kind = "pixels" if sheet.grid else "rows"
            notes.append(f"Empty {kind} keep their place and get no cluster: {(~keep).sum():,}.")
    total = int(counts.sum())
    if total and policy == "error":
        row = int(counts.astype(bool).argmax())
        place = sheet.place(row, names[np.isnan(values[row : row + 1]).argmax()])
        raise ValueError(
            f"The table has {total:,} missing value{'s' * (total > 1)}, the first at {place}. "
            "Fill them in, or pass --missing model, --missing drop or --missing mean."
        )
    if total and policy == "model":
        if model and model.gaps is None:
            raise ValueError(
                "The model was fitted without --missing model. Fit it again with that, "
                "or use drop or mean."
            )
        notes.append(f"Missing values, which the model allows for: {total:,}.")
    if total and policy == "drop":
        keep &= counts == 0
        if not keep.any():
            raise ValueError(
                "Every row has a missing value. Use --missing model, "
                "or --ignore the emptiest columns."
            )
        notes.append(
            f"Rows with missing values get no cluster: "
            f"{np.count_nonzero(counts):,} of {len(keep):,}."
        )
    if not keep.all():
        values = _some_rows(values, keep, sheet, names)
    if total and policy == "mean":
        notes.append(f"Missing values replaced by the column's mean: {total:,}.")
        # A model's means are those of prepared rows, so they are put in after the preparation.
        if not model:
            values = values[:]
            known = np.maximum((~np.isnan(values)).sum(0), 1)
            values = np.where(np.isnan(values), np.nansum(values, 0) / known, values)
    return values, keep, bool(total) and policy == "model"


def _count_gaps(values: Any, names: list[str], sheet: Sheet) -> NDArray[np.int64]:
    counts = np.zeros(len(values), int)
    for rows in row_blocks(*values.shape) if values.dtype.kind == "f" else ():
        if not np.isfinite(block := values[rows]).all():
            if len(infinite := np.argwhere(np.isinf(block))):
                place = sheet.place(rows.start + infinite[0, 0], names[infinite[0, 1]])
                raise ValueError(f"The number at {place} is infinite.")
            counts[rows] = np.isnan(block).sum(1)
    return counts


def _some_rows(values: Any, keep: NDArray[np.bool_], sheet: Sheet, names: list[str]) -> Any:
    if sheet.grid:
        return sheet.matrix.part(keep, [sheet.columns[name] for name in names])
    return unwrap(values.matrix[keep]) if isinstance(values, SparseRows) else values[keep]
