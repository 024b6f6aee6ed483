"""The files of a result folder."""

import csv
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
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
from bfemjax.tables.dataset import Dataset
from bfemjax.tables.numbers import is_number
from bfemjax.tables.sheets import FILE, unique_names

ROW_FILES = ("labels.csv", "projection.csv", "counts.csv")
MODEL_FILES = ("means.csv", "loadings.csv", "markers.csv", "criteria.csv", "model.npz")
FIT_FILES = (*ROW_FILES, *MODEL_FILES, "report.html")


def image_files(dataset: Dataset) -> tuple[str, ...]:
    """Return the further files that a cube gets."""
    return ("labels.tif",) if dataset.grid else ()


def check_targets(targets: Sequence[Path], overwrite: bool, sources: Sequence[Path]) -> None:
    """Refuse, before any work, to write where that would fail or lose something."""
    inputs = {_identity(source) for source in sources if source.exists()}
    for target in targets:
        parent = next(folder for folder in target.absolute().parents if folder.exists())
        if not parent.is_dir():
            raise ValueError(f"Cannot write {target}: {parent} is a file, not a folder.")
        if not target.exists():
            continue
        if target.is_dir() or _identity(target) in inputs:
            raise ValueError(
                f"{target} is an input or a folder, and will not be replaced. Write elsewhere."
            )
        if not overwrite:
            raise ValueError(f"{target} already exists. Write elsewhere, or pass --overwrite.")
    with tempfile.TemporaryFile(dir=parent):
        pass


def _identity(path: Path) -> tuple[int, int]:
    return (found := path.stat()).st_dev, found.st_ino


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a folder whose files take their places in `folder` together, or not at all."""
    folder.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix="new-results-", dir=folder))
    try:
        yield draft
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    with tempfile.TemporaryDirectory(
        prefix=".swap-", dir=folder, ignore_cleanup_errors=True
    ) as swap:
        placed: list[Path] = []
        try:
            for file in sorted(path for path in draft.rglob("*") if path.is_file()):
                target = folder / file.relative_to(draft)
                target.parent.mkdir(parents=True, exist_ok=True)
                if target.exists():
                    _duplicate(target, Path(swap, str(len(placed))))
                _duplicate(file, Path(swap, "next")).replace(target)
                placed.append(target)
        except OSError as error:
            for number, done in enumerate(placed):
                old = Path(swap, str(number))
                old.replace(done) if old.exists() else done.unlink()
            raise OSError(
                f"Cannot replace {target} ({error.strerror or error}); is it open in "
                "another program? The earlier results are as they were, and the new ones are in "
                f"{draft}."
            ) from error
    shutil.rmtree(draft, ignore_errors=True)


def _duplicate(file: Path, copy: Path) -> Path:
    try:
        os.link(file, copy)
    except OSError:
        shutil.copy2(file, copy)
    return copy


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
    fit, table = selection.best, selection.table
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
