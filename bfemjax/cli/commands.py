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

from bfemjax.cli.arguments import FIT_OPTIONS
from bfemjax.inference.assessment import Assessment, markers_of
from bfemjax.inference.results import Bootstrap
from bfemjax.io import outputs
from bfemjax.io.annotations import result_of
from bfemjax.io.copies import copy_names, write_copies
from bfemjax.io.dataset import Dataset, read_dataset
from bfemjax.io.folder import check_targets, staging
from bfemjax.io.sources import ReadOptions
from bfemjax.io.text_layout import is_missing
from bfemjax.model import prediction
from bfemjax.model.clustered import ClusteredTable
from bfemjax.model.comparison import Earlier, as_seen_by, compare, numbered_like
from bfemjax.model.fit import Fit
from bfemjax.model.selection import Selection, choice_in_words, solutions_of, take
from bfemjax.model.storage import load
from bfemjax.numerics.arrays import Floats
from bfemjax.preprocessing.containers import mapped
from bfemjax.preprocessing.steps import Steps, advice_on_rows, replay
from bfemjax.preprocessing.transforms import Unscalable
from bfemjax.runtime.messages import listing, paragraphs

# The options that --subdivide takes over. The others are about the first fit's K or its rows.
_FOR_CHILDREN = (
    "noise",
    "f_step",
    "shrinkage",
    "sparsity",
    "n_init",
    "max_iter",
    "tol",
    "seed",
    "dtype",
    "checkpoint",
)

_ENTRIES = 2**22
# Columns whose standard deviations differ by more than this are probably in different units.
_SPREAD_RATIO = 20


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
        "missing": "model" if arguments.missing == "model" or dataset.has_missing else "error",
    }
    prepared = arguments.scale or arguments.transform or arguments.normalize
    for hint in [] if prepared else _hints_about(dataset):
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
    model = load(arguments.model)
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
        table = ClusteredTable(model, values, labels, np.ones(len(labels)), 0, levels)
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
    kind = model.normalization and model.normalization.kind
    flag = None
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
    from bfemjax.io.images import check_format, read_image, restore_picture, with_room, write_image

    check_targets([arguments.output], arguments.overwrite, [arguments.input])
    picture = with_room(read_image(arguments.input))
    check_format(arguments.output, picture)
    with _cache(arguments):
        restored, sentences = restore_picture(
            picture, arguments.sigma, arguments.noise, arguments.method, arguments.seed
        )
    write_image(arguments.output, restored)
    print(*sentences, f"Wrote {arguments.output}", sep="\n")


def _read(arguments: Namespace, options: ReadOptions, model: Fit | None = None) -> Dataset:
    """Read the tables, and refuse at once any further result that could not be written."""
    for flag in ("annotate", "count_by"):
        if getattr(arguments, flag) and not arguments.out:
            raise ValueError(f"--{flag.replace('_', '-')} writes files, so it needs --out FOLDER.")
    dataset = read_dataset(arguments.tables, options, model)
    further = [
        *outputs.image_files(dataset),
        *(copy_names(dataset) if arguments.annotate else ()),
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
        intervals = _bootstrap(table, options) if arguments.bootstrap else None
    if not arguments.out:
        print("Pass --out FOLDER to keep the labels, the model and a report with pictures.")
        return

    from bfemjax.report.page import Run, write_page

    if assessment is not None:
        marks = {"confidence": assessment.confidence.round(4)} | marks
    markers = markers_of(table) if assessment is None else assessment.markers
    paths = fit.paths
    counts = outputs.counts_of(table, dataset, paths)
    run = Run(title, arguments.line, table.seed, findings, dataset.notes, name, intervals)
    with staging(arguments.out) as folder:
        extras = _subclusters(fit, paths, arguments.subdivide) | marks
        outputs.write_rows(folder, table, dataset, fit.responsibilities, extras)
        outputs.write_resolutions(folder, solutions_of(selection) | {name: fit}, dataset)
        outputs.write_counts(folder, counts, intervals)
        outputs.write_model(folder, selection, table, dataset, markers, intervals)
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
    arguments: Namespace,
    folder: Path,
    table: ClusteredTable,
    dataset: Dataset,
    paths: NDArray[np.str_],
) -> dict[str, str]:
    """Write any copies, and return why each that failed did."""
    if not arguments.annotate:
        return {}
    return write_copies(folder, dataset, result_of(table, paths))


def _names_in(folder: Path) -> list[str]:
    files = (path for path in folder.rglob("[!.]*") if path.is_file())
    names = {re.sub("/.*", "/", path.relative_to(folder).as_posix()) for path in files}
    return sorted(names, key=lambda name: (name != "labels.csv", name))


def _say_written(names: list[str], folder: Path, failures: dict[str, str]) -> None:
    print(f"Wrote {', '.join(names)} to {folder}")
    sentences = []
    for name, cause in failures.items():
        stale = " The one in the folder is from an earlier run." * (folder / name).exists()
        sentences.append(f"{name} was not written: {cause}{stale}")
    if sentences:
        raise ValueError("\n".join(sentences))


@contextmanager
def _naming_rows(dataset: Dataset) -> Iterator[None]:
    """Name the rows that cannot be normalised as their file does."""
    try:
        yield
    except Unscalable as error:
        raise ValueError(error.naming(dataset.row_names(error.rows))) from None


def _assess(clustered: ClusteredTable) -> Assessment | None:
    from bfemjax.inference.assess import assess_table

    try:
        found = assess_table(clustered)
    except Exception as error:
        warnings.warn(f"The fit was not assessed. {_cause(error)}", stacklevel=1)
        return None
    print(found, flush=True)
    return found


def _bootstrap(table: ClusteredTable, options: dict[str, Any]) -> Bootstrap | None:
    """Return the intervals, or warn of why there are none. That must not cost the user the fit."""
    from bfemjax.inference.bootstrap import bootstrap_table

    try:
        found = bootstrap_table(table, options.get("known_labels"))
    except (ValueError, MemoryError) as error:
        warnings.warn(f"--bootstrap gave no intervals. {error}", stacklevel=1)
        return None
    print(found, flush=True)
    return found


@contextmanager
def _cache(arguments: Namespace) -> Iterator[None]:
    """Turn the cache of programs off meanwhile, if the flag says so."""
    from bfemjax.runtime.compilation import CACHE_VARIABLE, OFF

    before = os.environ.get(CACHE_VARIABLE)
    if arguments.no_cache:
        os.environ[CACHE_VARIABLE] = OFF
    try:
        yield
    finally:
        os.environ.pop(CACHE_VARIABLE, None)
        os.environ.update({} if before is None else {CACHE_VARIABLE: before})


def _marked_rows(dataset: Dataset, marks: dict[str, NDArray[Any]]) -> list[str]:
    kinds = {"outlier": "Outliers", "bad_cells": "Rows with bad cells"}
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


def find_answer(
    dataset: Dataset, options: dict[str, Any], arguments: Namespace
) -> tuple[Selection, str, ClusteredTable]:
    """Return the selection, the name of the answer taken, and the table with its clusters."""
    from bfemjax.fitting.api import select, subdivide_table

    # Before the search, so that a model which does not suit the table costs no wait.
    earlier = _earlier_labels(dataset, arguments) if arguments.like else None
    selection = select(dataset.table, **options)

    chosen = str(selection.best.n_clusters)
    name = arguments.take or chosen
    fit = selection.best if name == chosen else _taken(selection, name)
    if earlier is not None:
        fit = numbered_like(fit, fit.labels, earlier)

    values = replay(Steps.of(fit), dataset.values, dataset.covariates)
    weights = dataset.weights_without(fit.outliers)
    levels = prediction.levels_of(fit, dataset.table)
    table = ClusteredTable(fit, values, fit.labels, weights, options.get("seed", 0), levels)
    if arguments.subdivide:
        inherited = {option: options[option] for option in _FOR_CHILDREN if option in options}
        table = replace(table, fit=subdivide_table(table, None, inherited))
    return selection, name, table


def _taken(selection: Selection, name: str) -> Fit:
    fit = take(selection, name)
    chosen = selection.best.n_clusters
    sentences = [f"This answer was taken with --take {name}. The search chose K = {chosen}."]
    if fit.status == "collapsed":
        sentences.append(
            "Warning: it collapsed, so some of its clusters are empty or have no variance."
        )
    return replace(fit, notes=(*sentences, *fit.notes))


def _earlier_labels(dataset: Dataset, arguments: Namespace) -> Earlier:
    """Return the rows' clusters under the model that --like names."""
    if "known_column" in dataset.roles:
        raise ValueError("--like and --known-column both number the clusters. Pass one of them.")
    model = load(arguments.like)
    try:
        return as_seen_by(model, dataset.table, dataset.covariates)
    except ValueError as error:
        raise ValueError(f"--like {arguments.like} cannot label this table. {error}") from None


def _hints_about(dataset: Dataset) -> list[str]:
    """Return a hint to scale the columns, unless the fit will advise another step."""
    values = dataset.values
    rows = np.asarray(values[:: len(values) * values.shape[1] // _ENTRIES + 1], float)
    advised = not dataset.names or advice_on_rows(rows, Steps())
    return [] if advised else _about_spreads(rows, dataset.names)


def _about_spreads(rows: Floats, names: list[str]) -> list[str]:
    with warnings.catch_warnings():
        # A column may have no values in these rows.
        warnings.simplefilter("ignore")
        # Without the extremes, so that an extreme cell is not taken for another unit.
        spreads = np.nanstd(
            np.clip(rows, *np.nanquantile(rows[:2000], [0.05, 0.95], axis=0)), axis=0
        )
    varying = np.flatnonzero(spreads > 0)
    if len(varying) < 2:
        return []
    # The lower quartile, since images and spectra have a few quiet columns in the same unit.
    order = varying[np.argsort(spreads[varying])]
    narrow = order[(len(order) - 1) // 4]
    wide = order[-1]
    if spreads[wide] <= _SPREAD_RATIO * spreads[narrow]:
        return []
    return [
        f"Column {names[wide]!r} has {spreads[wide] / spreads[narrow]:,.0f} times the spread of "
        f"{names[narrow]!r}, and will dominate. If their units differ, pass --scale."
    ]
