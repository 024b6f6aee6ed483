"""From a file to the numbers to cluster, with an account of what was left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.messages import listing
from bfemjax.model.results import Fit
from bfemjax.preparing.containers import SparseRows
from bfemjax.preparing.inputs import match_names
from bfemjax.preparing.kinds import typed
from bfemjax.preparing.views import with_empty_columns
from bfemjax.tables import arrays, arrow, envi, fcs, fits, hdf5, rfiles, tenx, text, tiff, workbooks
from bfemjax.tables.columns import Columns
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.missing import treat_missing
from bfemjax.tables.numbers import is_number
from bfemjax.tables.sheets import ROW_NAMES, Grid, Sheet, of_matrix
from bfemjax.tables.sources import Source, open_source, reading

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
    "hdf5": hdf5.read_hdf5,
    "envi": envi.read_envi,
    "tiff": tiff.read_tiff,
    "fcs": fcs.read_fcs,
    "mtx": tenx.read_mtx,
    "folder": tenx.read_folder,
}


@dataclass
class Dataset:
    """The numbers to cluster, and what goes with them.

    `values` has only the rows marked in `complete`. `carried` are the other columns, as text,
    for every row of the file. `roles` maps a flag's name, such as "label_column", to its column.
    `lines` are the rows' lines in a typed file, and `grid` is the image if they are pixels.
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
    grid: Grid | None = None
    has_gaps: bool = False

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

    def as_image(self, labels: NDArray[np.int64]) -> NDArray[np.int16]:
        """Return the pixels' clusters in the shape of their image, with −1 for none."""
        assert self.grid
        image = np.full(len(self.complete), -1, np.int16)
        image[self.complete] = labels
        return image.reshape(self.grid.shape)

    def row_names(self, rows: NDArray[np.int64]) -> list[str]:
        """Name some of the complete rows: by a column that tells them apart, and by their place."""
        rows = np.flatnonzero(self.complete)[rows]
        if self.grid:
            return [f"pixel {divmod(row, self.grid.shape[1])}" for row in rows.tolist()]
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
    """Read a table. For a model, read exactly its columns."""
    expected = list(model.feature_names or ()) if model else []
    hints = [*dict(options.roles).values(), *options.ignore, *options.adjust_for, *expected]
    options = replace(options, expected=tuple(name for name in hints if name.isidentifier()))
    source = open_source(path)
    columns = Columns(_read_sheet(source, options), options.decimal)
    ignored = columns.listed(options.ignore)
    if options.transpose and not columns.sheet.turned:
        columns, ignored = _transposed(columns, ignored)
    sheet = columns.sheet
    roles = {flag: columns.find(name) for flag, name in options.roles}
    nuisances = [columns.find(name) for name in columns.listed(options.adjust_for)]
    reasons = dict.fromkeys(map(columns.find, ignored), "ignored")
    reasons |= {name: flag.replace("_", " ") for flag, name in roles.items()}
    reasons |= dict.fromkeys(nuisances, "a covariate")

    if model and expected and (sheet.named or set(expected) <= set(sheet.columns)):
        found = _model_columns(sheet, model, reasons, source)
    else:
        forced = [columns.find(name) for name in columns.listed(options.use)]
        keep_empty = bool(model and model.gaps and sheet.matrix is not None)
        found = [*columns.choose(reasons, forced, keep_empty)]
        if expected:
            sheet.notes.append("The table has no names, so its columns were matched by position.")
    names = [name for name in found if name is not None]
    notes = [*sheet.notes, f"Using {len(names):,} columns: {listing(names, 30)}"]
    if reasons:
        notes.append(f"Left out: {listing([f'{n} ({why})' for n, why in reasons.items()], 100)}")
    if len(names) < 2 or (model and len(found) != len(model.center)):
        need = f"the model needs {len(model.center)}" if model else "at least two are needed"
        raise ValueError(
            f"{source} has {len(names)} columns of numbers to use, but {need}. {' '.join(notes)}"
        )

    values, complete, has_gaps = treat_missing(
        columns.matrix(names), names, sheet, options.missing, model, notes
    )
    if None in found:
        values = with_empty_columns(values, np.array([name is not None for name in found]))
    # A cube's bands are numbered, so those that are used can be named even if the file does not.
    named = sheet.named or bool(sheet.grid and len(names) < sheet.matrix.shape[1])
    kept = [name for name in sheet.columns if reasons.get(name, "empty") != "empty"]
    weights = roles.get("weight_column")
    return Dataset(
        values=values,
        names=expected if None in found else names,
        named=named,
        complete=complete,
        carried={
            n: columns.text(n) for n in kept if not (sheet.grid and n in sheet.grid.positions)
        },
        roles=roles,
        weights=None if weights is None else _weights(columns, weights, complete),
        notes=notes,
        lines=sheet.lines,
        covariates={name: _covariate(columns, name, complete) for name in nuisances} or None,
        grid=sheet.grid,
        has_gaps=has_gaps,
    )


def _read_sheet(source: Source, options: ReadOptions) -> Sheet:
    try:
        sheet = _READERS[source.kind](source, options)
    except (ValueError, MemoryError):
        raise
    except Exception:
        # The readers explain what they foresee. Anything else in a file still gets a sentence.
        with reading(source, "a file"):
            raise
    if sheet.grid and options.transpose:
        raise ValueError(f"{source} is a cube, so pass --spectral-axis and not --transpose.")
    if not sheet.grid and options.spectral_axis is not None:
        raise ValueError(f"{source} is not a cube, so --spectral-axis does not apply.")
    return sheet


def _model_columns(
    sheet: Sheet, model: Fit, reasons: dict[str, str], source: Source
) -> list[str | None]:
    """Return the sheet's name for each of a model's columns, or None for one that is a gap."""
    expected, free = model.feature_names or (), [n for n in sheet.columns if n not in reasons]
    found = [free[j] if j >= 0 else None for j in match_names(expected, free)]
    if absent := [repr(name) for name, own in zip(expected, found, strict=True) if own is None]:
        if model.gaps is None or 2 * len(absent) > len(expected):
            raise ValueError(f"{source} lacks columns that the model needs: {listing(absent)}.")
        sheet.notes.append(f"Absent columns count as gaps: {listing(absent)}.")
    reasons |= dict.fromkeys(sorted(set(free) - set(found), key=free.index), "not in the model")
    return found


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
    if name in columns.sheet.stored:
        kind, cells, empty = typed(columns.sheet.stored[name])
        if kind == "date":
            raise ValueError(
                f"The covariate {name!r} holds dates. Convert it to numbers, or to text."
            )
    else:
        cells = np.char.strip(np.array(columns.text(name)))
        empty = np.isin(cells, ("", "NA", "NaN", "nan"))
        if all(map(is_number, np.unique(cells[complete & ~empty]))):
            cells = columns.numbers(name)
    if (empty & complete).any():
        raise ValueError(
            f"The covariate at {columns.sheet.place(int((empty & complete).argmax()), name)} is "
            "missing. Fill it in, or remove the row."
        )
    return np.asarray(cells[complete])


def _weights(columns: Columns, name: str, complete: NDArray[np.bool_]) -> NDArray[np.float64]:
    values = columns.numbers(name).astype(float)
    if (bad := (~(values >= 0) | np.isinf(values)) & complete).any():
        raise ValueError(
            f"The weight at {columns.sheet.place(int(bad.argmax()), name)} is missing, "
            "infinite or negative."
        )
    return np.asarray(values[complete])
