"""What each command does. Each imports only what it needs, to start quickly."""

import os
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
from bfemjax.assessment.markers import markers, profiles
from bfemjax.assessment.result import Assessment
from bfemjax.basics.blocks import row_blocks
from bfemjax.basics.messages import listing, paragraphs
from bfemjax.cli import hints, outputs
from bfemjax.cli.arguments import FIT_OPTIONS
from bfemjax.model import prediction
from bfemjax.model.results import Fit
from bfemjax.preparing.containers import Named
from bfemjax.preparing.steps import Steps, replay
from bfemjax.preparing.views import mapped
from bfemjax.tables.dataset import Dataset, read_dataset
from bfemjax.tables.flags import ReadOptions
from bfemjax.tables.numbers import is_missing


def fit(arguments: Namespace) -> None:
    """Cluster a table."""
    _check_folder(arguments, outputs.FIT_FILES, [arguments.table])
    dataset = read_dataset(arguments.table, read_options(arguments))
    _check_folder(arguments, outputs.image_files(dataset), [arguments.table])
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
        "known_labels": _known_labels(dataset, min(counts) if counts else None),
        "missing": "model" if arguments.missing == "model" or dataset.has_gaps else "error",
    }
    for hint in [] if arguments.scale or arguments.transform else hints.about(dataset):
        warnings.warn(hint, stacklevel=1)
    title = "standard input" if str(arguments.table) == "-" else arguments.table.resolve().name
    _cluster(dataset, title, options, arguments)


def read_options(arguments: Namespace) -> ReadOptions:
    """Return what the flags say about reading the table."""
    given = {f.name: getattr(arguments, f.name) for f in fields(ReadOptions) if f.name in arguments}
    roles = [
        (flag, getattr(arguments, flag, None))
        for flag in ("label_column", "weight_column", "known_column")
    ]
    given |= {name: tuple(given[name]) for name in ("ignore", "use", "adjust_for")}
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
    _check_folder(arguments, outputs.ROW_FILES, [arguments.table, arguments.model])
    model = bfemjax.load(arguments.model)
    taken = {"log": model.log_total, "asinh": model.cofactors}
    if arguments.transform and taken[arguments.transform] is None:
        raise ValueError(
            f"The model was fitted without --{arguments.transform}, so its rows must be given "
            "without it."
        )
    options = read_options(arguments)
    if model.effects and not options.adjust_for:
        options = replace(options, adjust_for=tuple(c.name for c in model.effects.covariates))
    dataset = read_dataset(arguments.table, options, model)
    _check_folder(arguments, outputs.image_files(dataset), [arguments.table])
    values = replay(Steps.of(model), dataset.values, dataset.covariates)
    if arguments.missing == "mean":
        values = mapped(values, lambda block: np.where(np.isnan(block), model.center, block))
    responsibilities = prediction.responsibilities(model, values)
    unfamiliar = prediction.unfamiliar_rows(model, dataset.values, values)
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
        with outputs.staging(arguments.out) as folder:
            dataset, extras = replace(dataset, values=values), {"unfamiliar": unfamiliar}
            outputs.write_rows(folder, model, dataset, responsibilities, extras)
        written = outputs.ROW_FILES + outputs.image_files(dataset)
        print(f"Wrote {', '.join(written)} to {arguments.out}")


def denoise(arguments: Namespace) -> None:
    """Denoise an image file."""
    from bfemjax.denoising import files
    from bfemjax.denoising.stacks import restore_picture, with_room

    outputs.check_targets([arguments.output], arguments.overwrite, [arguments.input])
    picture = with_room(files.read_image(arguments.input))
    files.check_format(arguments.output, picture)
    with _cache(arguments):
        restored, said = restore_picture(
            picture, arguments.sigma, arguments.noise, arguments.method, arguments.seed
        )
    files.write_image(arguments.output, restored)
    print(*said, f"Wrote {arguments.output}", sep="\n")


def _cluster(dataset: Dataset, title: str, options: dict[str, Any], arguments: Namespace) -> None:
    print(*dataset.notes, sep="\n", flush=True)
    table, seed = Named(dataset.values, tuple(dataset.names)), options.get("seed", 0)
    with _cache(arguments):
        selection = bfemjax.select(table, **options)
        best = selection.best
        values = replay(Steps.of(best), dataset.values, dataset.covariates)
        marks: dict[str, Any] = {"outlier": best.outliers}
        marks |= _bad_cells(best, dataset.values, values)
        findings = [*_marked_rows(dataset, marks), *_agreement(dataset, best.labels)]
        summary = selection if len(selection.table) > 1 else best
        print(summary, *paragraphs(findings), sep="\n", flush=True)
        clustered = Clustered(
            best, values, best.labels, dataset.weights_without(best.outliers), seed
        )
        assessment = None if arguments.no_assess else _assess(clustered)
    if not arguments.out:
        print("Pass --out FOLDER to keep the labels, the model and a report with pictures.")
        return
    from bfemjax.report.page import Run, write_report

    dataset = replace(dataset, values=values)
    if assessment is None:
        marked = markers(best, profiles([best], [best.labels], values, clustered.weights)[0])
    else:
        marked, marks = assessment.markers, {"confidence": assessment.confidence.round(4)} | marks
    with outputs.staging(arguments.out) as folder:
        outputs.write_rows(folder, best, dataset, best.responsibilities, marks)
        outputs.write_model(folder, selection, dataset, marked)
        names = best.feature_names if dataset.named else None
        bfemjax.save(folder / "model.npz", replace(best, feature_names=names))
        run = Run(title, arguments.line, seed, findings, dataset.notes)
        write_report(folder / "report.html", run, selection, assessment, dataset, clustered)
    written = outputs.FIT_FILES + outputs.image_files(dataset)
    print(f"Wrote {', '.join(written)} to {arguments.out}")


def _assess(clustered: Clustered) -> Assessment | None:
    from bfemjax.assessment.api import assess_table

    try:
        found = assess_table(clustered)
    except ValueError as error:
        warnings.warn(f"The fit was not assessed. {error}", stacklevel=1)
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


def _bad_cells(fit: Fit, given: Any, prepared: Any) -> dict[str, NDArray[np.int64]]:
    """Return a column that counts each row's bad cells, if the fit found any."""
    if not (fit.codes or fit.spikes):
        return {}
    made = (np.isnan(prepared[rows]) & ~np.isnan(given[rows]) for rows in row_blocks(*given.shape))
    return {"bad_cells": np.concatenate([block.sum(1) for block in made])}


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
        outputs.check_targets(
            [arguments.out / name for name in names], arguments.overwrite, sources
        )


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
    from sklearn.metrics import adjusted_rand_score

    ari = adjusted_rand_score([cells[row] for row in rows], labels[rows])
    return [f"ARI {ari:.3f} against {dataset.roles['label_column']!r}"]
