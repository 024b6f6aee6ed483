"""The files of a result folder."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.assessment.clustered import Clustered
from bfemjax.basics.blocks import Floats
from bfemjax.basics.tiffs import DESCRIPTION, NO_DATA, Tag
from bfemjax.exporting import summaries
from bfemjax.model.prediction import coordinates
from bfemjax.model.results import Fit, Selection
from bfemjax.model.storage import save
from bfemjax.tables.making.dataset import Dataset
from bfemjax.tables.sheets import FILE, unique_names
from bfemjax.tables.typed.numbers import is_number

ROW_FILES = ("labels.csv", "projection.csv", "counts.csv")
MODEL_FILES = ("means.csv", "loadings.csv", "markers.csv", "criteria.csv", "model.npz")
FIT_FILES = (*ROW_FILES, "levels.csv", *MODEL_FILES, "report.html")


def image_files(dataset: Dataset) -> tuple[str, ...]:
    """Return the further files that a cube gets."""
    return ("labels.tif",) if dataset.grid else ()


def write_rows(
    folder: Path,
    table: Clustered,
    dataset: Dataset,
    responsibilities: Floats,
    extras: dict[str, Any],
) -> None:
    """Write labels.csv and projection.csv, with a row for each row of the input.

    `extras` are further columns for the end of labels.csv. A cube also gets labels.tif.
    """
    fit, labels = table.fit, table.labels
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


def write_levels(folder: Path, offers: dict[str, Fit], dataset: Dataset) -> None:
    """Write levels.csv: each row's cluster in every answer that is offered."""
    header = [f"k{name}" if name.isdecimal() else name for name in offers]
    found = zip(*(fit.labels for fit in offers.values()), strict=True)
    blank = [""] * len(offers)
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


def counts_of(table: Clustered, dataset: Dataset, paths: Any) -> summaries.Counts:
    """Count each cluster's rows in each level of --count-by, or else in each file."""
    rows = summaries.groups(table.fit.n_clusters, table.labels, paths)
    if (column := dataset.roles.get("count_by")) is not None:
        return summaries.count(column, dataset.cells(column), [], rows)
    # A file that is one spectrum is a row, and not a sample.
    files = [origin for origin in dataset.origins if origin.kind != "spectrum"]
    if not files:
        return summaries.count(FILE, ["rows"] * len(paths), [], rows)
    names = [file.name for file in files]
    cells = np.repeat(np.array(names, object), [file.n_rows for file in files])
    return summaries.count(FILE, cells[dataset.complete].tolist(), names, rows)


def write_counts(folder: Path, found: summaries.Counts) -> None:
    """Write counts.csv."""
    lines = zip(found.clusters, found.counts.tolist(), strict=True)
    _write(folder / "counts.csv", ["cluster", *found.samples], ([k, *own] for k, own in lines))


def write_model(
    folder: Path, selection: Selection, clustered: Clustered, dataset: Dataset, markers: np.recarray
) -> None:
    """Write the files that describe the clusters and the model."""
    fit, table = clustered.fit, selection.table
    header = ["cluster", "column", "mean", *(f"q{100 * q:.0f}" for q in summaries.QUANTILES)]
    _write(folder / "means.csv", header, summaries.means(clustered, dataset.names))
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
