"""From a file to the numbers to cluster, with an account of what was left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.blocks import row_blocks
from bfemjax.messages import listing
from bfemjax.model.results import Fit
from bfemjax.preparing.containers import SparseRows, unwrap
from bfemjax.preparing.inputs import match_names
from bfemjax.preparing.views import with_empty_columns
from bfemjax.tables import arrays, arrow, cells, fits, rfiles, text, workbooks
from bfemjax.tables.columns import Columns
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.numbers import is_number
from bfemjax.tables.sheets import ROW_NAMES, Sheet, of_matrix
from bfemjax.tables.sources import Source, open_source

_READERS: dict[str, Callable[[Source, ReadOptions], Sheet]] = {
    "text": text.read_text,
    "workbook": workbooks.read_workbook,
    "parquet": arrow.read_arrow,
    "feather": arrow.read_arrow,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": arrays.read_mat,
    "r": rfiles.read_r,
    "fits": fits.read_fits,
    "hdf5": cells.read_hdf5,
    "mtx": cells.read_mtx,
    "folder": cells.read_folder,
}


@dataclass
class Dataset:
    """The numbers to cluster, and what goes with them.

    `values` has only the rows marked in `complete`. `carried` are the other columns, as text,
    for every row of the file. `roles` maps a flag's name, such as "label_column", to its column.
    `lines` are the rows' lines in a typed file.
    """

    values: Any
    names: list[str]
    named: bool
    complete: NDArray[np.bool_]
    carried: dict[str, list[str]]
    roles: dict[str, str]
    weights: NDArray[np.float64] | None
    notes: list[str]
    lines: NDArray[np.int64] | None = None
    covariates: dict[str, Any] | None = None

    def cells(self, name: str) -> list[str]:
        """Return the complete rows' cells in a carried column."""
        column = self.carried[name]
        return [column[row].strip() for row in np.flatnonzero(self.complete)]

    def role(self, flag: str) -> list[str] | None:
        """Return the complete rows' cells in the column that a flag named."""
        return self.cells(self.roles[flag]) if flag in self.roles else None

    def weights_without(self, rows: NDArray[np.bool_]) -> NDArray[np.float64]:
        """Return the complete rows' weights, with none on those that are marked."""
        return np.where(rows, 0.0, 1.0 if self.weights is None else self.weights)

    def row_names(self, rows: NDArray[np.int64]) -> list[str]:
        """Name some of the complete rows: by a column that tells them apart, and by their place."""
        rows = np.flatnonzero(self.complete)[rows]
        places = [
            f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}" for row in rows
        ]
        telling = [
            n
            for n, column in self.carried.items()
            if 2 * len(set(column[:999])) > len(column[:999])
        ]
        if not telling:
            return places
        column = self.carried[ROW_NAMES if ROW_NAMES in telling else telling[0]]
        return [f"{column[row]} ({place})" for row, place in zip(rows, places, strict=True)]


def read_dataset(path: Path, options: ReadOptions, model: Fit | None = None) -> Dataset:
    """Read a table. For a model, read exactly its columns, and treat them as it was fitted."""
    expected = list(model.feature_names or ()) if model else []
    hints = [*dict(options.roles).values(), *options.ignore, *options.adjust_for, *expected]
    options = replace(options, expected=tuple(name for name in hints if name.isidentifier()))
    source = open_source(path)
    columns = Columns(_READERS[source.kind](source, options), options.decimal)
    ignored = columns.listed(options.ignore)
    if options.transpose and not columns.sheet.turned:
        columns, ignored = _transposed(columns, ignored)
    sheet = columns.sheet
    roles = {flag: columns.find(name) for flag, name in options.roles}
    reasons = dict.fromkeys(map(columns.find, ignored), "ignored")
    reasons |= {name: flag.replace("_", " ") for flag, name in roles.items()}
    nuisances = [columns.find(name) for name in columns.listed(options.adjust_for)]
    reasons |= dict.fromkeys(nuisances, "a covariate")

    absent: list[str] = []
    if expected and sheet.named:
        free = [name for name in sheet.columns if name not in reasons]
        places = match_names(expected, free)
        absent = [repr(name) for name, j in zip(expected, places, strict=True) if j < 0]
        if absent and not (model and model.gaps and 2 * len(absent) <= len(expected)):
            raise ValueError(f"{source} lacks columns that the model needs: {listing(absent)}.")
        names = [free[j] for j in places if j >= 0]
        reasons |= dict.fromkeys(sorted(set(free) - set(names), key=free.index), "not in the model")
    else:
        forced = [columns.find(name) for name in columns.listed(options.use)]
        names = columns.choose(
            reasons, forced, keep_empty=bool(model and model.gaps and sheet.matrix is not None)
        )
        if expected:
            sheet.notes.append("The table has no names, so its columns were matched by position.")
    notes = [*sheet.notes, f"Using {len(names):,} columns: {listing(names, 30)}"]
    if reasons:
        notes.append(
            f"Left out: {listing([f'{name} ({why})' for name, why in reasons.items()], 100)}"
        )
    if len(names) < 2 or (model and len(names) + len(absent) != len(model.center)):
        need = f"the model needs {len(model.center)}" if model else "at least two are needed"
        raise ValueError(
            f"{source} has {len(names)} columns of numbers to use, but {need}. {' '.join(notes)}"
        )

    values = columns.matrix(names)
    values, complete = _treat_missing(values, names, sheet, options.missing, model, notes)
    if absent:
        notes.append(f"{len(absent):,} columns are absent, and count as gaps: {listing(absent)}.")
        values, names = with_empty_columns(values, np.array(places) >= 0), expected
    weights = (
        _weights(columns, roles["weight_column"], complete) if "weight_column" in roles else None
    )
    covariates = {name: _covariate(columns, name, complete) for name in nuisances}
    carried = {
        name: columns.text(name) for name in sheet.columns if reasons.get(name, "empty") != "empty"
    }
    return Dataset(
        values,
        names,
        sheet.named,
        complete,
        carried,
        roles,
        weights,
        notes,
        sheet.lines,
        covariates or None,
    )


def _transposed(columns: Columns, ignored: list[str]) -> tuple[Columns, list[str]]:
    """Turn a table that has samples in columns. Return it, and the names still to be ignored."""
    sheet = columns.sheet
    reasons = {name: "ignored" for name in ignored if name in sheet.columns}
    samples = columns.choose(reasons, [])
    labels = [
        columns.text(name) for name, why in reasons.items() if why not in ("ignored", "empty")
    ]
    names = max(labels, key=lambda cells: len(set(cells))) if labels else None
    values = columns.matrix(samples) if samples else np.zeros((0, 0))
    values = values.matrix if isinstance(values, SparseRows) else values
    if sheet.blank is not None and sheet.blank.any():
        kept = np.flatnonzero(~sheet.blank[: len(values)])
        values, names = values[kept], names and [names[row] for row in kept]
    turned = of_matrix(values.T, names, {ROW_NAMES: samples} if sheet.named else {}, "The table")
    turned.notes = [*sheet.notes, f"Transposed, to {len(samples):,} rows."]
    return Columns(turned, None), [name for name in ignored if name not in sheet.columns]


def _covariate(columns: Columns, name: str, complete: NDArray[np.bool_]) -> NDArray[Any]:
    """Return a column as numbers if the file holds it as numbers, and otherwise as text."""
    cells = np.char.strip(np.array(columns.text(name)))
    if (empty := np.isin(cells, ("", "NA", "NaN", "nan")) & complete).any():
        raise ValueError(
            f"The covariate at {columns.sheet.place(int(empty.argmax()), name)} is missing. "
            "Fill it in, or remove the row."
        )
    if all(map(is_number, np.unique(cells[complete]))):
        cells = columns.numbers(name)
    return np.asarray(cells[complete])


def _weights(columns: Columns, name: str, complete: NDArray[np.bool_]) -> NDArray[np.float64]:
    values = columns.numbers(name).astype(float)
    if (bad := (~(values >= 0) | np.isinf(values)) & complete).any():
        raise ValueError(
            f"The weight at {columns.sheet.place(int(bad.argmax()), name)} is missing, "
            "infinite or negative."
        )
    return np.asarray(values[complete])


def _treat_missing(
    values: Any, names: list[str], sheet: Sheet, policy: str, model: Fit | None, notes: list[str]
) -> tuple[Any, NDArray[np.bool_]]:
    """Return the rows to cluster, and which of the file's rows they are."""
    counts = np.zeros(len(values), int)
    for rows in row_blocks(*values.shape) if values.dtype.kind == "f" else ():
        if not np.isfinite(block := values[rows]).all():
            if len(infinite := np.argwhere(np.isinf(block))):
                place = sheet.place(rows.start + infinite[0, 0], names[infinite[0, 1]])
                raise ValueError(f"The number at {place} is infinite.")
            counts[rows] = np.isnan(block).sum(1)
    keep = np.ones(len(values), bool)
    if policy == "model" and model and model.gaps is None and counts.any():
        raise ValueError(
            "The model was fitted without --missing model. Fit it again with that, "
            "or use drop or mean."
        )
    if policy == "model":
        notes += [f"Missing values, which the model allows for: {counts.sum():,}."] * bool(
            counts.any()
        )
        return values, keep
    if sheet.blank is not None and (blank := sheet.blank[: len(values)]).any():
        notes.append(f"Empty rows keep their place and get no cluster: {blank.sum():,}.")
        keep, counts = ~blank, counts * ~blank
    if counts.any() and policy == "error":
        row = int(counts.astype(bool).argmax())
        place = sheet.place(row, names[np.isnan(values[row : row + 1]).argmax()])
        raise ValueError(
            f"The table has {counts.sum():,} missing value{'s' * bool(counts.sum() > 1)}, the "
            f"first at {place}. Fill them in, or pass --missing model, --missing drop or "
            "--missing mean."
        )
    if counts.any() and policy == "drop":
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
        values = unwrap(values.matrix[keep]) if isinstance(values, SparseRows) else values[keep]
    if counts.any() and policy == "mean":
        notes.append(f"Missing values replaced by the column's mean: {counts.sum():,}.")
        # A model's means are those of prepared rows, so they are put in after the preparation.
        if not model:
            values = values[:]
            known = np.maximum((~np.isnan(values)).sum(0), 1)
            values = np.where(np.isnan(values), np.nansum(values, 0) / known, values)
    return values, keep
