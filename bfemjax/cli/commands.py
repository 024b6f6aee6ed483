"""What each command does. Each imports only what it needs, to start quickly."""

import os
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import bfemjax
from bfemjax.assessment.clustered import Clustered
from bfemjax.assessment.markers import markers_of
from bfemjax.assessment.result import Assessment
from bfemjax.basics.messages import listing, paragraphs
from bfemjax.cli import hints, outputs
from bfemjax.cli.answer import find_answer
from bfemjax.cli.arguments import FIT_OPTIONS
from bfemjax.cli.folder import check_targets, staging
from bfemjax.exporting import copies
from bfemjax.exporting.result import result_of
from bfemjax.model import prediction
from bfemjax.model.comparing import compare
from bfemjax.model.offers import offers_of
from bfemjax.model.results import Fit, choice_in_words
from bfemjax.preparing.normalizing import Unscalable
from bfemjax.preparing.steps import Steps, replay
from bfemjax.preparing.views import mapped
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.making.dataset import Dataset, read_dataset
from bfemjax.tables.typed.numbers import is_missing


def fit(arguments: Namespace) -> None:
    """Cluster a table."""
    _check_folder(arguments, outputs.FIT_FILES, arguments.tables)
    dataset = _read(arguments, read_options(arguments))
    options = {
        name: value for name in FIT_OPTIONS if (value := getattr(arguments, name)) is not None
    }
    counts = arguments.n_clusters
    models = arguments.model or (["DkB"] if counts and len(counts) == 1 else None)
    options |= {
        "n_clusters": counts,
        "models": "all" if models == ["all"] else models,
        "sample_weight": dataset.weights,
        "covariates": dataset.covariates,
        "categories": list(dataset.categories) or None,
        "known_labels": _known_labels(dataset, min(counts) if counts else None),
        "missing": "model" if arguments.missing == "model" or dataset.has_gaps else "error",
    }
    prepared = arguments.scale or arguments.transform or arguments.normalize
    for hint in [] if prepared else hints.about(dataset):
        warnings.warn(hint, stacklevel=1)
    first, *others = arguments.tables
    title = "standard input" if str(first) == "-" else first.resolve().name
    title += f" and {len(others):,} more" * bool(others)
    _cluster(dataset, title, options, arguments)


def read_options(arguments: Namespace) -> ReadOptions:
    """Return what the flags say about reading the table."""
    given = {f.name: getattr(arguments, f.name) for f in fields(ReadOptions) if f.name in arguments}
    roles = [
        (flag, getattr(arguments, flag, None))
        for flag in ("label_column", "weight_column", "known_column", "count_by")
    ]
    given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
    return ReadOptions(
        **given, roles=tuple((flag, name) for flag, name in roles if name is not None)
    )


def demo(arguments: Namespace) -> None:
    """Cluster the UCI optical digits (Alpaydin and Kaynak) that scikit-learn ships."""
    from sklearn.datasets import load_digits

    _check_folder(arguments, outputs.FIT_FILES, [])
    digits = load_digits()
    inked = digits.data.std(0) > 0
    dataset = Dataset(
        values=digits.data[:, inked],
        names=np.array(digits.feature_names)[inked].tolist(),
        named=True,
        complete=np.ones(len(digits.data), bool),
        carried={"digit": [str(digit) for digit in digits.target]},
        roles={"label_column": "digit"},
        weights=None,
        notes=[
            f"Handwritten digits from scikit-learn: the {inked.sum()} of 8 × 8 pixels "
            "that have ink."
        ],
    )
    _cluster(dataset, "handwritten digits", {}, arguments)


def predict(arguments: Namespace) -> None:
    """Label a table's rows with a saved model."""
    _check_folder(arguments, outputs.ROW_FILES, [*arguments.tables, arguments.model])
    model = bfemjax.load(arguments.model)
    dataset = _read(arguments, _options_for(model, arguments), model)
    with _naming_rows(dataset):
        values = replay(Steps.of(model), dataset.values, dataset.covariates)
    if arguments.missing == "mean":
        values = mapped(values, lambda block: np.where(np.isnan(block), model.center, block))
    levels = prediction.levels_of(model, dataset.table)
    responsibilities = prediction.responsibilities(model, values, levels)
    unfamiliar = prediction.unfamiliar_rows(model, dataset.values, values, levels)
    labels = responsibilities.argmax(1)
    sizes = ", ".join(map(str, np.bincount(labels, minlength=model.n_clusters)))
    print(
        *dataset.notes,
        f"Labelled {len(labels):,} rows. Sizes: {sizes}",
        f"{unfamiliar.sum():,} of them ({unfamiliar.mean():.1%}) are unfamiliar: unlike the rows "
        "that were fitted. About 1% is usual.",
        *_agreement(dataset, labels),
        sep="\n",
    )
    if arguments.out:
        table = Clustered(model, values, labels, np.ones(len(labels)), 0, levels)
        paths = prediction.paths_of(model, values, levels, labels)
        with staging(arguments.out) as folder:
            extras = _subclusters(model, paths) | {"unfamiliar": unfamiliar}
            outputs.write_rows(folder, table, dataset, responsibilities, extras)
            outputs.write_counts(folder, outputs.counts_of(table, dataset, paths))
            failures = _annotate(arguments, folder, table, dataset, paths)
            written = _names_in(folder)
        _say_written(written, arguments.out, failures)


def _options_for(model: Fit, arguments: Namespace) -> ReadOptions:
    """Return how to read rows for a model, which remembers how they are prepared."""
    taken = {"log": model.log_total, "asinh": model.cofactors}
    kind, flag = model.normalization and model.normalization.kind, None
    if arguments.transform and taken[arguments.transform] is None:
        flag = arguments.transform
    elif arguments.normalize not in (None, kind):
        flag = f"normalize {arguments.normalize}"
    if flag:
        raise ValueError(
            f"The model was fitted without --{flag}, so its rows must be given without it."
        )
    options = replace(read_options(arguments), categories=tuple(model.categories))
    if model.effects and not options.adjust_for:
        options = replace(options, adjust_for=tuple(c.name for c in model.effects.covariates))
    return options


def denoise(arguments: Namespace) -> None:
    """Denoise an image file."""
    from bfemjax.denoising import files
    from bfemjax.denoising.stacks import restore_picture, with_room

    check_targets([arguments.output], arguments.overwrite, [arguments.input])
    picture = with_room(files.read_image(arguments.input))
    files.check_format(arguments.output, picture)
    with _cache(arguments):
        restored, said = restore_picture(
            picture, arguments.sigma, arguments.noise, arguments.method, arguments.seed
        )
    files.write_image(arguments.output, restored)
    print(*said, f"Wrote {arguments.output}", sep="\n")


def _read(arguments: Namespace, options: ReadOptions, model: Fit | None = None) -> Dataset:
    """Read the tables, and refuse at once any further result that could not be written."""
    for flag in ("annotate", "count_by"):
        if getattr(arguments, flag) and not arguments.out:
            raise ValueError(f"--{flag.replace('_', '-')} writes files, so it needs --out FOLDER.")
    dataset = read_dataset(arguments.tables, options, model)
    further = [
        *outputs.image_files(dataset),
        *(copies.copy_names(dataset) if arguments.annotate else ()),
    ]
    _check_folder(arguments, further, [origin.path for origin in dataset.origins])
    return dataset


def _cluster(dataset: Dataset, title: str, options: dict[str, Any], arguments: Namespace) -> None:
    print(*dataset.notes, sep="\n", flush=True)
    with _cache(arguments), _naming_rows(dataset):
        selection, name, table = find_answer(dataset, options, arguments)
        fit = table.fit
        marks: dict[str, Any] = {"outlier": fit.outliers}
        marks |= {"bad_cells": fit.bad_cells} if fit.codes or fit.spikes else {}
        findings = [*_marked_rows(dataset, marks), *_agreement(dataset, fit.labels)]
        if len(selection.table) > 1 or len(selection.alternatives) > 1:
            print(choice_in_words(selection))
        print(fit, *paragraphs(findings), sep="\n", flush=True)
        assessment = None if arguments.no_assess else _assess(table)
    if not arguments.out:
        print("Pass --out FOLDER to keep the labels, the model and a report with pictures.")
        return

    from bfemjax.report.page import Run, write_page

    if assessment is not None:
        marks = {"confidence": assessment.confidence.round(4)} | marks
    markers = markers_of(table) if assessment is None else assessment.markers
    paths = fit.paths
    counts = outputs.counts_of(table, dataset, paths)
    run = Run(title, arguments.line, table.seed, findings, dataset.notes, name)
    with staging(arguments.out) as folder:
        extras = _subclusters(fit, paths, arguments.subdivide) | marks
        outputs.write_rows(folder, table, dataset, fit.responsibilities, extras)
        outputs.write_levels(folder, offers_of(selection) | {name: fit}, dataset)
        outputs.write_counts(folder, counts)
        outputs.write_model(folder, selection, table, dataset, markers)
        failures = _annotate(arguments, folder, table, dataset, paths)
        try:
            write_page(folder / "report.html", run, selection, assessment, dataset, table, counts)
        except Exception as error:
            # No fault in a picture may cost the user the fit.
            failures["report.html"] = _cause(error)
        written = _names_in(folder)
    _say_written(written, arguments.out, failures)


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError | OSError) else repr(error)


def _subclusters(fit: Fit, paths: NDArray[np.str_], asked: bool = False) -> dict[str, Any]:
    return {"subcluster": paths} if fit.children or asked else {}


def _annotate(
    arguments: Namespace, folder: Path, table: Clustered, dataset: Dataset, paths: NDArray[np.str_]
) -> dict[str, str]:
    """Write any copies, and return why each that failed did."""
    if not arguments.annotate:
        return {}
    return copies.write_copies(folder, dataset, result_of(table, paths))


def _names_in(folder: Path) -> list[str]:
    files = (path for path in folder.rglob("[!.]*") if path.is_file())
    names = {re.sub("/.*", "/", path.relative_to(folder).as_posix()) for path in files}
    return sorted(names, key=lambda name: (name != "labels.csv", name))


def _say_written(names: list[str], folder: Path, failures: dict[str, str]) -> None:
    print(f"Wrote {', '.join(names)} to {folder}")
    said = []
    for name, cause in failures.items():
        stale = " The one in the folder is from an earlier run." * (folder / name).exists()
        said.append(f"{name} was not written: {cause}{stale}")
    if said:
        raise ValueError("\n".join(said))


@contextmanager
def _naming_rows(dataset: Dataset) -> Iterator[None]:
    """Name the rows that cannot be normalised as their file does."""
    try:
        yield
    except Unscalable as error:
        raise ValueError(error.naming(dataset.row_names(error.rows))) from None


def _assess(clustered: Clustered) -> Assessment | None:
    from bfemjax.assessment.api import assess_table

    try:
        found = assess_table(clustered)
    except Exception as error:
        warnings.warn(f"The fit was not assessed. {_cause(error)}", stacklevel=1)
        return None
    print(found, flush=True)
    return found


@contextmanager
def _cache(arguments: Namespace) -> Iterator[None]:
    """Turn the cache of programs off meanwhile, if the flag says so."""
    from bfemjax.engine.cache import OFF, VARIABLE

    before = os.environ.get(VARIABLE)
    if arguments.no_cache:
        os.environ[VARIABLE] = OFF
    try:
        yield
    finally:
        os.environ.pop(VARIABLE, None)
        os.environ.update({} if before is None else {VARIABLE: before})


def _marked_rows(dataset: Dataset, marks: dict[str, NDArray[Any]]) -> list[str]:
    kinds = {"outlier": "Wild rows", "bad_cells": "Rows with bad cells"}
    return [
        f"{kinds[name]} in the file: {listing(dataset.row_names(np.flatnonzero(column)))}. "
        f"The column {name} in labels.csv marks them."
        for name, column in marks.items()
        if column.any()
    ]


def _check_folder(arguments: Namespace, names: Sequence[str], sources: list[Path]) -> None:
    if arguments.out and names:
        check_targets([arguments.out / name for name in names], arguments.overwrite, sources)


def _known_labels(dataset: Dataset, n_clusters: int | None) -> NDArray[np.int64] | None:
    """Number the known classes: as they are if they are cluster numbers, or else in order."""
    cells = dataset.role("known_column")
    if cells is None:
        return None
    classes = sorted({cell for cell in cells if not is_missing(cell) and cell != "-1"})
    n_clusters = n_clusters or max(len(classes), 2)
    if len(classes) > n_clusters:
        raise ValueError(f"--known-column has {len(classes)} classes, more than K = {n_clusters}.")
    numbered = set(classes) <= set(map(str, range(n_clusters)))
    codes = {name: int(name) if numbered else index for index, name in enumerate(classes)}
    dataset.notes.append(
        f"Known classes: {listing([f'{name} is cluster {k}' for name, k in codes.items()], 100)}"
    )
    return np.array([codes.get(cell, -1) for cell in cells])


def _agreement(dataset: Dataset, labels: NDArray[np.int64]) -> list[str]:
    cells = dataset.role("label_column") or []
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    if not rows:
        return []
    ari = compare([cells[row] for row in rows], labels[rows]).ari
    column = dataset.roles["label_column"]
    return [f"ARI {ari:.3f} against {column!r}, where 1 is a perfect match and 0 is chance."]
