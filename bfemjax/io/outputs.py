"""The files that describe a result: labels, counts, means and the model."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.inference.results import Bootstrap, Estimate
from bfemjax.io.cubes import DESCRIPTION, NO_DATA
from bfemjax.io.dataset import Dataset
from bfemjax.io.sheets import FILE, Tag, unique_names
from bfemjax.io.text_layout import is_number
from bfemjax.model.clustered import ClusteredTable
from bfemjax.model.fit import Fit, level_names
from bfemjax.model.prediction import coordinates
from bfemjax.model.selection import Selection
from bfemjax.model.storage import save
from bfemjax.numerics.arrays import Floats, row_blocks

QUANTILES = (0.1, 0.9)
# Past this many cells, a cluster's quantiles are those of evenly spaced rows.
_ENTRIES = 2**24

ROW_FILES = ("labels.csv", "projection.csv", "counts.csv")
MODEL_FILES = ("means.csv", "loadings.csv", "markers.csv", "criteria.csv", "model.npz")
FIT_FILES = (*ROW_FILES, "levels.csv", *MODEL_FILES, "report.html")


def _rows_by_cluster(
    n_clusters: int, labels: NDArray[np.int64], paths: NDArray[np.str_]
) -> dict[str, NDArray[np.int64]]:
    """Return the rows of each cluster, and after it those of each of its sub-clusters."""
    found = {}
    for k in range(n_clusters):
        found[str(k)] = rows = np.flatnonzero(labels == k)
        for path in sorted(set(paths[rows].tolist()), key=lambda path: (len(path), path)):
            found[path] = rows[paths[rows] == path]
    return found


def _interval(found: Estimate | None, path: str, *column: int) -> list[Any]:
    """Return the cells of a cluster's interval, if there are any. A sub-cluster's are empty."""
    if found is None:
        return []
    values = [part[int(path), *column] if path.isdecimal() else np.nan for part in found]
    return _blank_nan(values)


def _blank_nan(values: Iterable[float]) -> list[Any]:
    return ["" if np.isnan(value) else float(value) for value in values]


def _cluster_summaries(
    table: ClusteredTable, names: list[str], means: Estimate | None
) -> Iterator[list[Any]]:
    """Yield a cluster, a column, its mean, quantiles and interval. A level has only its share."""
    blanks = [""] * (len(QUANTILES) + len(means or ()))
    found = _rows_by_cluster(table.fit.n_clusters, table.labels, table.fit.paths)
    for path, members in found.items():
        rows = members[table.weights[members] > 0]
        for column, own in enumerate(_describe(table, rows).T.tolist()):
            yield [path, names[column], *_blank_nan(own), *_interval(means, path, column)]
        if table.levels is not None and len(rows):
            shares = table.levels.take(rows).shares(table.weights[rows])
            for name, share in zip(level_names(table.fit.categories), shares.tolist(), strict=True):
                yield [path, name, share, *blanks]


def _describe(table: ClusteredTable, rows: NDArray[np.int64]) -> Floats:
    """Return each column's mean and quantiles in some rows, passing over missing values."""
    n_columns = table.values.shape[1]
    if not len(rows):
        return np.full((1 + len(QUANTILES), n_columns), np.nan)
    sums, counts = np.zeros((2, n_columns))
    for block in row_blocks(len(rows), n_columns):
        values = table.values[rows[block]]
        weights = table.weights[rows[block]]
        present = ~np.isnan(values)
        sums += weights @ np.where(present, values, 0)
        counts += weights @ present
    rows = rows[:: len(rows) * n_columns // _ENTRIES + 1]
    columns = table.values[rows].T
    spread = np.empty((len(QUANTILES), n_columns))
    # Sorting takes several copies, so it gets a few columns at a time.
    for block in row_blocks(*columns.shape):
        own = np.ascontiguousarray(columns[block], float)
        spread[:, block] = list(_quantiles(own, table.weights[rows]))
    return np.vstack([sums / np.where(counts > 0, counts, np.nan), spread])


def _quantiles(columns: Floats, weights: Floats) -> Iterator[Floats]:
    """Yield NumPy's quantiles of each column, as if each value had its weight in copies."""
    order = np.argsort(columns, axis=1)
    each = np.arange(len(columns))
    ordered = columns[each[:, None], order]
    copies = weights / min(weights.min(), 1)
    ends = np.cumsum(copies[order] * ~np.isnan(ordered), axis=1)
    last = np.maximum((~np.isnan(ordered)).sum(1) - 1, 0)
    for share in QUANTILES:
        place = share * (ends[:, -1:] - 1)
        below, above = ((ends <= np.floor(place) + step).sum(1).clip(0, last) for step in (0, 1))
        low = ordered[each, below]
        high = ordered[each, above]
        yield low + (high - low) * (place[:, 0] % 1)


class Counts(NamedTuple):
    """The rows of each of the `clusters`, and of any sub-clusters, in each of the `samples`."""

    column: str
    clusters: list[str]
    samples: list[str]
    counts: NDArray[np.int64]


def _count_rows(
    column: str, cells: list[str], samples: list[str], rows: dict[str, NDArray[np.int64]]
) -> Counts:
    """Count some groups' rows by their cells. `samples` go first, even if they have no rows."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys([*samples, *cells]))}
    codes = np.fromiter(map(places.__getitem__, cells), int, len(cells))
    counts = np.array([np.bincount(codes[own], minlength=len(places)) for own in rows.values()])
    return Counts(column, list(rows), [cell or "(empty)" for cell in places], counts)


def image_files(dataset: Dataset) -> tuple[str, ...]:
    """Return the further files that a cube gets."""
    return ("labels.tif",) if dataset.grid else ()


def write_rows(
    folder: Path,
    table: ClusteredTable,
    dataset: Dataset,
    responsibilities: Floats,
    extras: dict[str, Any],
) -> None:
    """Write labels.csv and projection.csv, with a row for each row of the input.

    `extras` are further columns for the end of labels.csv. A cube also gets labels.tif.
    """
    fit = table.fit
    labels = table.labels
    if dataset.grid:
        _write_map(folder / "labels.tif", dataset.as_image(labels), dataset.grid.tags)

    def rows(numbers: Floats, last: list[Any]) -> Iterator[list[Any]]:
        found = zip(labels, numbers, *last, strict=True)
        for complete, *cells in zip(dataset.complete, *dataset.carried.values(), strict=True):
            if complete:
                label, row, *more = next(found)
                yield [int(label), *row.tolist(), *cells, *more]
            else:
                yield [""] * (1 + numbers.shape[1]) + cells + [""] * len(last)

    probabilities = [f"probability_{k}" for k in range(fit.n_clusters)]
    _write(
        folder / "labels.csv",
        ["cluster", *probabilities, *dataset.carried, *extras],
        rows(responsibilities, [column.tolist() for column in extras.values()]),
    )
    _write(
        folder / "projection.csv",
        ["cluster", *_axes(fit), *dataset.carried],
        rows(coordinates(fit, table.values, table.levels), []),
    )


def write_resolutions(folder: Path, solutions: dict[str, Fit], dataset: Dataset) -> None:
    """Write levels.csv: each row's cluster in every answer that is offered."""
    header = [f"k{name}" if name.isdecimal() else name for name in solutions]
    found = zip(*(fit.labels for fit in solutions.values()), strict=True)
    blank = [""] * len(solutions)
    _write(
        folder / "levels.csv", header, (next(found) if kept else blank for kept in dataset.complete)
    )


def _write_map(path: Path, labels: Any, tags: tuple[Tag, ...]) -> None:
    import tifffile

    description = next((value for code, *_, value in tags if code == DESCRIPTION), None)
    extras = [tag for tag in (*tags, (NO_DATA, "s", 0, "-1")) if tag[0] != DESCRIPTION]
    tifffile.imwrite(
        path,
        labels,
        photometric="minisblack",
        compression="zlib",
        description=description,
        metadata=None,
        extratags=[(*tag, True) for tag in extras],
    )


def counts_of(table: ClusteredTable, dataset: Dataset, paths: Any) -> Counts:
    """Count each cluster's rows in each level of --count-by, or else in each file."""
    rows = _rows_by_cluster(table.fit.n_clusters, table.labels, paths)
    if (column := dataset.roles.get("count_by")) is not None:
        return _count_rows(column, dataset.cells(column), [], rows)
    # A file that is one spectrum is a row, and not a sample.
    files = [origin for origin in dataset.origins if origin.kind != "spectrum"]
    if not files:
        return _count_rows(FILE, ["rows"] * len(paths), [], rows)
    names = [file.name for file in files]
    cells = np.repeat(np.array(names, object), [file.n_rows for file in files])
    return _count_rows(FILE, cells[dataset.complete].tolist(), names, rows)


def write_counts(folder: Path, found: Counts, intervals: Bootstrap | None = None) -> None:
    """Write counts.csv. Any intervals are of each cluster's proportion among all the rows."""
    shares = intervals.proportions if intervals else None
    header = ["cluster", *found.samples, *(Estimate._fields if intervals else ())]
    lines = zip(found.clusters, found.counts.tolist(), strict=True)
    _write(folder / "counts.csv", header, ([k, *own, *_interval(shares, k)] for k, own in lines))


def write_model(
    folder: Path,
    selection: Selection,
    clustered: ClusteredTable,
    dataset: Dataset,
    markers: np.recarray,
    intervals: Bootstrap | None,
) -> None:
    """Write the files that describe the clusters and the model."""
    fit = clustered.fit
    table = selection.table
    header = ["cluster", "column", "mean", *(f"q{100 * q:.0f}" for q in QUANTILES)]
    header += Estimate._fields if intervals else ()
    means = intervals.means if intervals else None
    _write(folder / "means.csv", header, _cluster_summaries(clustered, dataset.names, means))
    save(folder / "model.npz", fit if dataset.named or fit.categories else _unnamed(fit))
    loadings = (
        [name, *row] for name, row in zip(dataset.names, fit.subspace.tolist(), strict=True)
    )
    _write(folder / "loadings.csv", ["variable", *_axes(fit)], loadings)
    for name, records in (("markers.csv", markers), ("criteria.csv", table)):
        _write(folder / name, list(records.dtype.names or ()), np.asarray(records).tolist())


def _unnamed(fit: Fit) -> Fit:
    children = {k: _unnamed(child) for k, child in fit.children.items()}
    return replace(fit, feature_names=None, children=children)


def _axes(fit: Fit) -> list[str]:
    return [f"axis_{axis + 1}" for axis in range(fit.latent_dim)]


def _write(path: Path, header: list[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, unique_names(header)))
        writer.writerows(map(_as_text, row) for row in rows)


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(tuple("\t\r"))
    )
    return f"'{cell}" if risky and not is_number(cell) else cell
