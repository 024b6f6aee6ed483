"""The files of a result folder."""

import csv
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.tables.numbers import is_number
from bfemjax.tables.sheets import unique_names
from bfemjax.tables.dataset import Dataset
from bfemjax.prediction import transform
from bfemjax.results import Fit, Floats, Selection

ROW_FILES = ("labels.csv", "projection.csv")
FIT_FILES = (*ROW_FILES, "loadings.csv", "criteria.csv", "model.npz", "report.html")


def check_targets(targets: Sequence[Path], overwrite: bool, sources: Sequence[Path]) -> None:
    """Refuse, before any work, to write where that would fail or lose something."""
    for target in targets:
        parent = next(folder for folder in target.absolute().parents if folder.exists())
        if not parent.is_dir():
            raise ValueError(f"Cannot write {target}: {parent} is a file, not a folder.")
        if not target.exists():
            continue
        if target.is_dir() or any(
            source.exists() and target.samefile(source) for source in sources
        ):
            raise ValueError(
                f"{target} is an input or a folder, and will not be replaced. Write elsewhere."
            )
        if not overwrite:
            raise ValueError(f"{target} already exists. Write elsewhere, or pass --overwrite.")
    with tempfile.TemporaryFile(dir=parent):
        pass


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a folder whose files move into `folder` only once all have been written."""
    folder.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder))
    try:
        yield draft
        for file in draft.iterdir():
            file.replace(folder / file.name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_rows(folder: Path, fit: Fit, dataset: Dataset, responsibilities: Floats) -> None:
    """Write labels.csv and projection.csv, with a row for each row of the input."""
    labels = responsibilities.argmax(1)

    def rows(numbers: Floats) -> Iterator[list[Any]]:
        found = zip(labels, numbers, strict=True)
        for complete, *cells in zip(dataset.complete, *dataset.carried.values(), strict=True):
            if complete:
                label, row = next(found)
                yield [int(label), *row.tolist(), *cells]
            else:
                yield [""] * (1 + numbers.shape[1]) + cells

    probabilities = [f"probability_{k}" for k in range(fit.n_clusters)]
    _write(
        folder / "labels.csv", ["cluster", *probabilities, *dataset.carried], rows(responsibilities)
    )
    _write(
        folder / "projection.csv",
        ["cluster", *_axes(fit), *dataset.carried],
        rows(transform(fit, dataset.values)),
    )


def write_model(folder: Path, selection: Selection, dataset: Dataset) -> None:
    """Write loadings.csv and criteria.csv."""
    fit, table = selection.best, selection.table
    loadings = (
        [name, *row] for name, row in zip(dataset.names, fit.subspace.tolist(), strict=True)
    )
    _write(folder / "loadings.csv", ["variable", *_axes(fit)], loadings)
    _write(folder / "criteria.csv", list(table.dtype.names or ()), np.asarray(table).tolist())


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
