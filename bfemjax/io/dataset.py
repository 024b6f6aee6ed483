"""From files to the table to cluster, with an account of what was left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.io.columns import MISSING_WORDS, Columns, choose_columns, level_cells
from bfemjax.io.files import read_files
from bfemjax.io.sheets import FILE, ROW_NAMES, ImageGrid, Origin, Sheet, as_text, place_of
from bfemjax.io.sources import ReadOptions, split_lists
from bfemjax.io.text_layout import is_number
from bfemjax.model.fit import Fit
from bfemjax.numerics.arrays import row_blocks
from bfemjax.preprocessing.columns import typed
from bfemjax.preprocessing.containers import Named, SparseRows, unwrap, with_empty_columns


@dataclass
class Dataset:
    """The numbers to cluster, and what goes with them.

    `values` has only the rows marked in `complete`. `carried` are the other columns, as text,
    for every row of the file. `roles` maps a flag's name, such as "label_column", to its column.
    `origins` are its files, and `grid` is the image if its rows are pixels.
    """

    values: Any
    names: list[str]
    named: bool
    complete: NDArray[np.bool_]
    carried: dict[str, list[str]]
    roles: dict[str, str]
    weights: NDArray[np.float64] | None
    notes: list[str]
    origins: list[Origin] = field(default_factory=list)
    covariates: dict[str, Any] | None = None
    categories: dict[str, Any] = field(default_factory=dict)
    grid: ImageGrid | None = None
    has_missing: bool = False

    @property
    def table(self) -> Named:
        """The numbers and the categories, as `select` takes them."""
        return Named(self.values, tuple(self.names), self.categories)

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

    @property
    def name_column(self) -> str | None:
        """The carried column that tells the rows apart, if their places do not say it all."""
        if self.grid or (self.origins and self.origins[0].kind == "spectrum"):
            return None
        heads = {name: column[:999] for name, column in self.carried.items()}
        telling = [name for name, head in heads.items() if 2 * len(set(head)) > len(head)]
        return ROW_NAMES if ROW_NAMES in telling else next(iter(telling), None)

    def places(self, rows: NDArray[np.int64]) -> list[str]:
        """Say where some of the complete rows are in their files."""
        numbers = np.flatnonzero(self.complete)[rows].tolist()
        if self.grid:
            return [f"pixel {divmod(row, self.grid.shape[1])}" for row in numbers]
        return [place_of(self.origins, row) if self.origins else f"row {row}" for row in numbers]

    def row_names(self, rows: NDArray[np.int64]) -> list[str]:
        """Name some of the complete rows: by a column that tells them apart, and by their place."""
        if (column := self.name_column) is None:
            return self.places(rows)
        cells = (self.carried[column][row] for row in np.flatnonzero(self.complete)[rows])
        return [f"{cell} ({place})" for cell, place in zip(cells, self.places(rows), strict=True)]


def read_dataset(paths: Sequence[Path], options: ReadOptions, model: Fit | None = None) -> Dataset:
    """Read a table from one file or several. For a model, read exactly its columns."""
    expected = list(model.feature_names or ()) if model else []
    named_columns = [*dict(options.roles).values(), *options.adjust_for]
    hints = [*named_columns, *options.ignore, *options.only, *options.categories, *expected]
    options = replace(options, expected=tuple(name for name in hints if name.isidentifier()))
    columns, origins = read_files(paths, options, model.feature_names if model else None)
    present = columns.sheet.columns
    if FILE in split_lists(named_columns, present) and FILE not in present:
        columns.sheet.columns[FILE] = as_text([origins[0].name] * columns.n_rows)
        columns = Columns(columns.sheet, options.decimal)
    source = "The table" if len(origins) > 1 or str(paths[0]) == "-" else str(paths[0])

    sheet = columns.sheet
    chosen = choose_columns(columns, options, model, source)
    names = [name for name in chosen.numbers if name is not None]
    notes = [*sheet.notes, *chosen.account()]
    if (len(names) < 2 and not chosen.categories) or (
        model and len(chosen.numbers) != len(model.center)
    ):
        need = f"the model needs {len(model.center)}" if model else "at least two are needed"
        raise ValueError(
            f"{source} has {len(names)} columns of numbers to use, but {need}. {' '.join(notes)}"
        )
    values, complete, has_missing = treat_missing(
        columns.matrix(names), names, sheet, options.missing, model, notes
    )
    if absent := None in chosen.numbers:
        values = with_empty_columns(values, np.array([name is not None for name in chosen.numbers]))
    weights = chosen.roles.get("weight_column")
    return Dataset(
        values=values,
        names=expected if absent else names,
        # A cube's bands are numbered, so those that are used have names even if the file has none.
        named=sheet.named or bool(sheet.grid and len(names) < sheet.matrix.shape[1]),
        complete=complete,
        carried={name: columns.text(name) for name in chosen.carried},
        roles=chosen.roles,
        weights=None if weights is None else _weights(columns, weights, complete),
        notes=notes,
        origins=origins,
        covariates={name: _covariate(columns, name, complete) for name in chosen.covariates}
        or None,
        categories={name: level_cells(columns, name)[complete] for name in chosen.categories},
        grid=sheet.grid,
        has_missing=has_missing,
    )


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
        empty = np.isin(cells, MISSING_WORDS)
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


def treat_missing(
    values: Any,
    names: list[str],
    sheet: Sheet,
    policy: str | None,
    model: Fit | None,
    notes: list[str],
) -> tuple[Any, NDArray[np.bool_], bool]:
    """Return the rows to cluster, which of the file's rows they are, and whether NaN remains."""
    counts = _count_missing(values, names, sheet)
    keep = np.ones(len(values), bool)
    measured = sheet.grid or (sheet.origins and sheet.origins[0].kind == "spectrum")
    if policy is None:
        # No one can fill in an instrument's missing values, and most cubes and spectra have some.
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


def _count_missing(values: Any, names: list[str], sheet: Sheet) -> NDArray[np.int64]:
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
